"""An equation with a very heavy weight acts as a constraint, in the solution and in its gradients."""

import numpy as np
import pytest
import torch
from systems import LAYOUTS, PRECONDITIONERS, as_layout, normal

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def cubic(dtype, weight):
    t = np.linspace(0, 1, 20)
    return (
        np.vander(t, 4).astype(dtype),
        np.cos(3 * t).astype(dtype),
        np.where(np.arange(20) == 12, weight, 1.0),
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize(("dtype", "weight"), [(np.float32, 1e14), (float, 1e30)])
def test_one_very_heavy_weight_acts_as_a_constraint_or_the_failure_is_named(dtype, weight, name, layout):
    A, b, weights = cubic(dtype, weight)
    A = as_layout(torch.from_numpy(A), layout)
    solution = nfnet.solve(A, b, weights=weights, preconditioner=name, on_failure="ignore")
    if name in ("auto", "factor") or solution.converged:
        assert solution.converged
        np.testing.assert_allclose(solution.x, [3.948, -6.178, 0.250, 0.994], atol=1e-3)
    else:
        assert solution.status in (Status.ROWS_TOO_UNEVEN, Status.RANK_UNCLEAR)


@pytest.mark.parametrize("damp", [0.0, 0.1])
def test_the_gradients_of_a_fit_with_a_very_heavy_weight_are_those_of_the_constrained_fit(damp):
    A, b, weights = map(torch.from_numpy, cubic(float, 1e30))
    inputs = A.requires_grad_(), b.requires_grad_()
    light = weights == 1
    N = A[light].T @ A[light] + damp**2 * torch.eye(4, dtype=A.dtype)
    bordered = torch.cat([torch.cat([N, A[12:13].T], 1), torch.nn.functional.pad(A[12:13], (0, 1))])
    expected = torch.linalg.solve(bordered, torch.cat([A[light].T @ b[light], b[12:13]]))[:4]
    x = nfnet.solve(A, b, damp, weights).x
    torch.testing.assert_close(*([v, *torch.autograd.grad(v @ normal(4), inputs)] for v in (x, expected)))
