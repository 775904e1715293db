"""Gradients through multilevel steps, against finite differences."""

import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from level_cases import laplacian
from systems import as_layout, differences, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_unrolled_multilevel_steps_pass_gradcheck_in_the_matrix_and_the_rules():
    A = as_layout(
        torch.from_numpy((scipy.sparse.diags_array(normal(264).exp().numpy()) @ differences(12)).toarray()),
        "sparse",
    )
    layer = nfnet.NeuroFuzzySolver(0.1, steps=2, preconditioner="multilevel").double()

    def run(values, c):
        given = torch.sparse_coo_tensor(A.indices(), values, A.shape), normal(264)
        return torch.func.functional_call(layer, {"network.consequent.c": c}, given)

    inputs = A.values() * (1 + normal(528) / 20), layer.network.c.detach().clone()
    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_compiled_multilevel_steps_pass_gradcheck_in_b():
    A = laplacian(30) + 0.01 * scipy.sparse.eye_array(900)
    layer = nfnet.NeuroFuzzySolver(steps=2, preconditioner="multilevel", assume="positive_definite")
    layer.double().requires_grad_(False)
    b = normal(900).requires_grad_()
    # The cycle works in single precision, so the differences must be wide.
    assert torch.autograd.gradcheck(lambda b: layer(A, b), b, eps=1e-2, fast_mode=True)
