"""One small system goes straight to its method, and gets the answer that the general path would give."""

import pickle
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import by_svd, error, methods, normal, with_rank

import nfnet

PACKAGE = Path(nfnet.__file__).parent
DTYPES = [torch.float64, torch.float32, torch.complex128, torch.complex64]


def files_of(call):
    """Return the files of the package in which a function runs during the call."""
    files = set()
    sys.setprofile(lambda frame, event, _: files.add(Path(frame.f_code.co_filename)))
    try:
        call()
    finally:
        sys.setprofile(None)
    return {file.relative_to(PACKAGE).as_posix() for file in files if file.is_relative_to(PACKAGE)}


@pytest.mark.parametrize(("m", "n", "rank"), [(6, 7, 6), (40, 5, 5), (6, 6, 6), (9, 5, 3), (6, 6, 4)])
def test_a_plain_small_solve_passes_through_few_files(m, n, rank):
    A = with_rank(m, n, rank)
    b = normal(m)
    assert error(nfnet.solve(A, b).x, by_svd(A, b)) < 1e-13
    files = files_of(lambda: nfnet.solve(A, b))
    assert "solver/stopping/problem.py" in files and len(files) <= 15, sorted(files)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (400, 100), (3, 6, 7)])
def test_an_ordinary_solve_runs_no_code_for_trust_bounds_statistics_or_sharding(shape, learned):
    A = normal(*shape).requires_grad_(learned)
    files = files_of(lambda: nfnet.solve(A, normal(*shape[:-1])))
    assert files and [name for name in files if any(map(name.count, ("fitting", "bounds", "shard")))] == []


@settings(max_examples=150)
@given(
    m=st.integers(1, 12),
    n=st.integers(1, 12),
    lost=st.sampled_from([0, 0, 1, 4]),
    dtype=st.sampled_from(DTYPES),
    damp=st.sampled_from([0, 0.0, 0.1, 2]),
    as_column=st.booleans(),
    as_arrays=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_it_equals_the_general_path_bit_for_bit(m, n, lost, dtype, damp, as_column, as_arrays, seed):
    A = with_rank(m, n, max(1, min(m, n) - lost), dtype, seed)
    b = normal(m, dtype=dtype, seed=seed + 2)
    if as_column:
        b = b[:, None]
    short = nfnet.solve(A.numpy(), b.numpy(), damp) if as_arrays else nfnet.solve(A, b, damp)
    general = nfnet.solve(A, b.clone().requires_grad_(), damp)
    short = pickle.loads(pickle.dumps(short))
    for name in ("x", "converged", "iterations", "residual_norm", "history"):
        torch.testing.assert_close(getattr(short, name), getattr(general, name), rtol=0, atol=0)
    assert (short.route, short.preconditioner) == (general.route, general.preconditioner)
    assert str(short.status) == str(general.status)


def test_x_shares_no_memory_with_the_input():
    A = torch.eye(3, dtype=torch.float64)
    b = normal(3)
    nfnet.solve(A, b).x.zero_()
    assert torch.equal(b, normal(3)) and torch.equal(A, torch.eye(3))


@pytest.mark.parametrize("option", [{"tol": [1e-3]}, {"max_memory": True}, {"statistics": 0}], ids=str)
def test_options_that_were_checked_before_do_not_excuse_wrong_ones(option):
    A = normal(3, 2)
    assert methods(nfnet.solve(A, normal(3), max_memory=1, statistics=False)) == ["small Cholesky"]
    with pytest.raises(nfnet.InputError, match=next(iter(option))):
        nfnet.solve(A, normal(3), **{"max_memory": 1} | option)
