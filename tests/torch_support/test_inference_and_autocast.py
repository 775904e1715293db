"""Inference mode and autocast change neither the answer of a solve nor its dtype."""

import pytest
import torch
from systems import by_svd, error, normal, with_rank

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_modes_do_not_change_the_answer(solve_each_way, mode):
    A = with_rank(9, 5, 5, torch.float32)
    b = normal(9, dtype=torch.float32)
    with mode():
        x = solve_each_way(A, b).x
    assert x.dtype == torch.float32 and error(x, by_svd(A, b)) < 2e-5
