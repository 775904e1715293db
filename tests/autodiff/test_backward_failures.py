"""An overflow, or a solve that fails, in the backward pass is not hidden from the user."""

import warnings

import pytest
import torch
from systems import error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("overflow", [torch.nan, torch.inf])
@pytest.mark.parametrize(("members", "options"), [(3, {}), (64, {}), (3, {"bounds": (-9, 9)})], ids=str)
def test_a_cotangent_that_overflowed_spoils_only_its_own_member(members, options, overflow):
    """A GradScaler must see the overflow in order to skip its step."""
    A = normal(members, 7, 5)
    b = normal(members, 7, seed=1).requires_grad_()
    cotangent = normal(members, 5, seed=2)
    cotangent[0, 1] = overflow
    nfnet.solve(A, b, **options).x.backward(cotangent)
    assert not b.grad[0].isfinite().any()
    assert error(b.grad[1:], (cotangent[1:, None] @ torch.linalg.pinv(A[1:]))[:, 0]) < 1e-10


def test_on_failure_holds_in_the_backward_pass():
    A = torch.arange(1.0, 9.0, dtype=torch.float64).diag()

    def backward(on_failure):  # b is an eigenvector, which takes one step; the cotangent is not
        b = torch.eye(8, dtype=torch.float64)[0].requires_grad_()
        solution = nfnet.solve(A, b, preconditioner="none", max_iter=2, on_failure=on_failure)
        assert solution.converged
        solution.x.sum().backward()

    with pytest.raises(nfnet.ConvergenceError, match="derivative.*max_iter"):
        backward("raise")
    with pytest.warns(nfnet.ConvergenceWarning, match="derivative"):
        backward("warn")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backward("ignore")


def test_an_infinite_cotangent_reaches_the_gradient_for_loss_scalers_to_see():
    b = normal(5, 2).requires_grad_()
    x = nfnet.solve(normal(5, 3), b).x
    x.backward(torch.tensor([1.0, torch.inf], dtype=torch.float64).expand(3, 2))
    assert b.grad.isfinite().all(0).tolist() == [True, False]
