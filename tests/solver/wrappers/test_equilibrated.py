"""Every equation of a consistent system is met, even if its row is far smaller than the others."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import LAYOUTS, PRECONDITIONERS, as_layout, by_svd, differences, error, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def held_at_the_edges(side):
    """A grid's Laplacian, its first and last rows of cells, and the solution that rises from 1 to 2."""
    G = differences(side)
    u = np.repeat(np.linspace(1, 2, side), side)
    return G.T @ G, 1.0 * ((u == 1) | (u == 2)), u


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("offset", [0, -1], ids=["from 1", "from 0"])
@pytest.mark.parametrize(
    ("side", "dtype", "p"),
    [(20, np.float32, 1e8), (20, np.float32, 1e12), (20, float, 1e16), (40, float, 1e30)],
)
def test_edge_equations_in_large_units_are_met_with_all_the_others(side, dtype, p, offset, name):
    L, edges, u = held_at_the_edges(side)
    A = scipy.sparse.diags_array(1 - edges) @ L + scipy.sparse.diags_array(p * edges)
    x = nfnet.solve(A.astype(dtype), p * edges * (u + offset), preconditioner=name).x.numpy()
    assert abs(x - u - offset).max() < (1e-5 if dtype is np.float32 else 1e-9)


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize(("side", "dtype", "p"), [(300, np.float32, 1e8), (30, float, 1e30)])
def test_a_penalty_on_the_diagonal_does_not_hide_the_interior(side, dtype, p, name):
    L, edges, u = held_at_the_edges(side if name != "none" else 30)
    A = (L + scipy.sparse.diags_array(p * edges)).astype(dtype)
    assert abs(nfnet.solve(A, p * edges * u, preconditioner=name).x.numpy() - u).max() < 1e-5


@pytest.mark.parametrize("shape", [(12, 4), (6, 6), (5, 8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_every_member_of_a_large_batch_is_right_whatever_its_rows(shape, dtype):
    members = 1100
    m, n = shape
    even = normal(members, m, n, dtype=dtype) * (normal(members, m, n, seed=1) > 0) + 5 * torch.eye(m, n)
    x = (even.mH @ normal(members, m, 1, dtype=dtype, seed=2))[..., 0]
    rows = 2 ** (normal(members, m, seed=3).tanh() * torch.linspace(0, 45, members)[:, None]).round()
    rows = rows.to(dtype.to_real())
    solution = nfnet.solve(even * rows[..., None], (even @ x[..., None])[..., 0] * rows)
    errors = (solution.x - x).norm(dim=-1) / x.norm(dim=-1) / torch.linalg.cond(even)
    assert errors.max() < (1e-5 if dtype == torch.float32 else 1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(6, 6), (9, 5), (4, 8)])
def test_a_row_whose_square_underflows_still_counts(shape, name, layout):
    A = with_rank(*shape, min(shape))
    A[1:, 0] = 0  # so that only the first row fixes the first unknown
    b = A @ normal(shape[1])
    rows = torch.ones(len(A), dtype=A.dtype).index_fill(0, torch.tensor(0), 1e-200)
    x = nfnet.solve(as_layout(A * rows[:, None], layout), b * rows, preconditioner=name).x
    assert error(x, by_svd(A, b)) < 1e-11
