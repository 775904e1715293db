"""The units of A, of b and of single unknowns change nothing but the units of the solution."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import SHAPES, by_svd, error, normal, sparse_shelf, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
SHELF = sparse_shelf()


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e150), (torch.float32, 1e18)])
def test_extreme_scales_only_rescale_the_answer(solve_each_way, dtype, size):
    for shape in ("square", "singular tall", "wide"):
        A = with_rank(*SHAPES[shape], dtype, condition=3)
        b = normal(SHAPES[shape][0], dtype=dtype)
        expected = by_svd(A, b, SHAPES[shape][2])
        for of_A, of_b in [(size, 1), (1 / size, 1), (1, size), (size, 1 / size), (1 / size, size)]:
            x = solve_each_way(A * of_A, b * of_b).x
            assert error(x.double() * of_A / of_b, expected) < 300 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", ["auto", "diagonal", "sweep", "factor"])
@pytest.mark.parametrize("case", ["tall", "wide"])
def test_rank_is_judged_after_scaling(case, name):
    A = SHELF[case]
    b = normal(SHELF[case].shape[0])
    units = 10.0 ** np.random.default_rng(1).integers(-12, 12, size=150)
    for layout in (scipy.sparse.csr_array, lambda A: A.toarray()):
        if case == "tall":
            x = nfnet.solve(layout(A * units), b, preconditioner=name).x * torch.from_numpy(units)
        else:
            x = nfnet.solve(layout(A * units[:, None]), b * torch.from_numpy(units), preconditioner=name).x
        assert error(x, by_svd(A, b)) < 1e-12
