"""The units of A, of b and of single unknowns change nothing but the units of the solution."""

import pytest
import torch
from systems import SHAPES, by_svd, error, normal, with_rank

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e150), (torch.float32, 1e18)])
def test_extreme_scales_only_rescale_the_answer(solve_each_way, dtype, size):
    for shape in ("square", "singular tall", "wide"):
        A, b = with_rank(*SHAPES[shape], dtype, condition=3), normal(SHAPES[shape][0], dtype=dtype)
        expected = by_svd(A, b, SHAPES[shape][2])
        for of_A, of_b in [(size, 1), (1 / size, 1), (1, size), (size, 1 / size), (1 / size, size)]:
            x = solve_each_way(A * of_A, b * of_b).x
            assert error(x.double() * of_A / of_b, expected) < 300 * torch.finfo(dtype).eps
