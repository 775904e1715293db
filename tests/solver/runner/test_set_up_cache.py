"""The layer reuses the set-up of a matrix for as long as the matrix has the same entries."""

import pytest
import torch
from systems import by_svd, normal

import nfnet
from nfnet.autodiff.unrolled import steps
from nfnet.solver.runner import solver

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
MODES = pytest.mark.parametrize("options", [{}, {"steps": 2}], ids=str)


@MODES
def test_a_fixed_matrix_is_set_up_once_and_a_changed_one_again(options, monkeypatch):
    built = []
    Traits = solver.Traits
    form_of = steps.form_of
    monkeypatch.setattr(solver, "Traits", lambda *given: built.append(1) or Traits(*given))
    monkeypatch.setattr(steps, "form_of", lambda *given: built.append(1) or form_of(*given))
    layer = nfnet.NeuroFuzzySolver(**options).requires_grad_(False)
    A = normal(6, 2)
    b = normal(6).requires_grad_()
    with torch.inference_mode():
        layer(A, b)
    first = layer(A, b)
    second = layer(A.clone(), 2 * b)
    assert len(built) == 1
    halved = layer(A.clone().mul_(2), b)
    assert len(built) == 2
    torch.testing.assert_close((first, second, halved), tuple(k * by_svd(A, b.detach()) for k in (1, 2, 0.5)))
    torch.testing.assert_close(torch.autograd.grad(first.sum(), b)[0], torch.linalg.pinv(A).sum(0))
