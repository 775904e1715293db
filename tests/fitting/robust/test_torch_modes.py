"""Robust solves raise none of torch's warnings, and use no operator that deterministic CUDA refuses."""

import numpy as np
import pytest
import torch
from systems import normal
from torch.utils._python_dispatch import TorchDispatchMode

import nfnet
from nfnet import Trust
from nfnet.fitting.robust.scale import median

ROWS = torch.arange(64)
KNOWN = {
    "nothing": True,
    "trusted": Trust(trusted=ROWS < 9),
    "groups": Trust(groups=ROWS // 2),
    "noise": Trust(noise=torch.ones(2, requires_grad=True)),
}
every_kind = pytest.mark.parametrize("known", KNOWN)
every_layout = pytest.mark.parametrize("layout", ["dense", "full sparse", "sparse", "operator"])


class DeterministicCuda(TorchDispatchMode):
    """Refuses what the documentation of `torch.use_deterministic_algorithms` lists, other than layers."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.overloadpacket.__name__.rstrip("_")
        result = function(*arguments, **(keywords or {}))
        refused = (
            name in ("kthvalue", "histc", "put")
            or (name in ("median", "nanmedian") and isinstance(result, tuple))
            or (name in ("cumsum", "bincount") and (result.is_floating_point() or result.is_complex()))
            or (name == "scatter_reduce" and "prod" in arguments[4:])
        )
        if refused:
            raise RuntimeError(f"{function} has no deterministic implementation")
        return result


def solve_and_differentiate(layout, known):
    """Two systems share their pattern, and their last equations are bad."""
    values = normal(2, 64, 8).requires_grad_()
    b = normal(2, 64, seed=1) + 50 * (ROWS > 61)
    A = values * (ROWS[:, None] % 8 == torch.arange(8)) if layout == "sparse" else values
    if "sparse" in layout:
        A = torch.sparse_coo_tensor(A.nonzero().T, A[A != 0], A.shape, check_invariants=True)
    if layout == "operator":
        A = nfnet.Operator((64, 8), values[0].mv, values[0].T.mv, dtype=b.dtype, parameters=[values])
    weights = torch.ones(2, 64, requires_grad=True)
    solution = nfnet.solve(A, b.requires_grad_(), weights=weights, robust=KNOWN[known])
    solution.x.sum().backward()
    assert solution.trust[:, 62:].max() < 0.01 and values.grad.any()


@pytest.fixture
def repeated_warnings():
    """Torch gives some warnings only once in a process."""
    before = torch.is_warn_always_enabled()
    torch.set_warn_always(True)
    yield
    torch.set_warn_always(before)


@every_kind
@every_layout
@pytest.mark.filterwarnings("error", "ignore:Sparse")
def test_a_batch_that_needs_gradients_is_solved_in_silence(layout, known, repeated_warnings):
    solve_and_differentiate(layout, known)


@every_kind
@every_layout
def test_deterministic_cuda_would_refuse_no_operator(layout, known):
    with DeterministicCuda():
        solve_and_differentiate(layout, known)


@pytest.mark.parametrize("m", [1, 2, 7, 8])
def test_the_median_is_the_lower_one_of_the_chosen_rows(m):
    values = normal(200, m, 3).round(decimals=1)
    values[values > 1.5] = torch.nan
    among = normal(200, m, 1, seed=1) > 0
    expected = torch.where(among, values, torch.nan).nanmedian(1, keepdim=True).values
    assert np.array_equal(median(values, among), expected.nan_to_num(0.0))
