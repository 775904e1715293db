"""The compiled kernels against the torch form, and in the company of threads and forks."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import error, normal, random_sparse, sparse_shelf

import nfnet
from nfnet.kernels import team
from nfnet.kernels.team import barrier
from nfnet.operators.convert import as_matrix
from nfnet.operators.triangular import solve_in_torch

SHELF = sparse_shelf()
LARGE = random_sparse(30_000, 3_000)


def after(steps, A, b, **options):
    return nfnet.solve(A, b, max_iter=steps, on_failure="ignore", **options)


@pytest.mark.parametrize("columns", [1, 11])
@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize(
    "case", ["tall", "wide", "complex tall", "complex Hermitian", "positive definite", "empty rows"]
)
def test_kernels_take_the_steps_of_the_torch_form(case, name, columns):
    torch.manual_seed(0)
    A, b, network = SHELF[case], normal(SHELF[case].shape[0], columns), nfnet.NeuroFuzzyNetwork(8)
    for damp in (0.0, 0.5):
        compiled, plain = (
            after(6, form, b, damp=damp, preconditioner=name, network=network) for form in (A, A.toarray())
        )
        torch.testing.assert_close(
            (compiled.x, compiled.history), (plain.x, plain.history), rtol=1e-9, atol=1e-11
        )


def test_a_sweep_over_columns_equals_a_sweep_on_the_formed_matrix():
    A = scipy.sparse.vstack([random_sparse(2500, 2100, 2), normal(1, 2100).numpy()]).tocsr()
    network = nfnet.NeuroFuzzyNetwork(["magnitude"])
    assert not as_matrix(A, None)[0].gram_lower(32)[1]
    for damp, columns in [(0.0, 1), (0.5, 9)]:
        b = normal(2501, columns)
        swept, formed = (after(4, form, b, damp=damp, network=network) for form in (A, A.toarray()))
        torch.testing.assert_close((swept.x, swept.history), (formed.x, formed.history))


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="torch's sparse solve on a CPU needs MKL")
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_triangular_solve_for_other_devices_equals_the_kernel(adjoint):
    lower = as_matrix(SHELF["complex Hermitian"] / 50, None)[0].lower()
    v = normal(1, 150, 2, dtype=torch.complex128)
    expected = torch.linalg.solve(torch.eye(150) + (lower.dense().mH if adjoint else lower.dense()), v)
    torch.testing.assert_close(lower.solve_lower(v, adjoint), expected)
    torch.testing.assert_close(solve_in_torch(lower.pattern, lower.values[0], v[0], adjoint), expected[0])


@pytest.fixture
def large():
    b = normal(30_000)
    return b, torch.from_numpy(scipy.sparse.linalg.lsqr(LARGE, b.numpy(), atol=1e-15, btol=1e-15)[0])


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_kernels_use_as_many_threads_as_torch_and_leave_its_setting(threads, large, monkeypatch):
    sizes, run_each, before = [], team.run_each, torch.get_num_threads()
    monkeypatch.setattr(
        team, "run_each", lambda work, size, *rest: sizes.append(size) or run_each(work, size, *rest)
    )
    torch.set_num_threads(threads)
    try:
        x = nfnet.solve(LARGE, large[0], preconditioner="none").x
        assert torch.get_num_threads() == threads == max(sizes)
    finally:
        torch.set_num_threads(before)
    assert error(x, large[1]) < 1e-12


def test_python_threads_may_solve_at_once(large):
    b, expected = large
    system = nfnet.prepare(LARGE, preconditioner="diagonal")
    with ThreadPoolExecutor(4) as pool:
        own = pool.map(lambda k: nfnet.solve(LARGE, k * b, preconditioner="none").x / k, range(1, 5))
        shared = pool.map(lambda k: system.solve(k * b).x / k, range(1, 5))
        assert max(error(x, expected) for x in (*own, *shared)) < 1e-12


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_may_solve_after_its_parent(large):
    b, expected = large
    nfnet.solve(LARGE, b, preconditioner="none")
    loader = torch.utils.data.DataLoader(
        [1.0, 2.0],
        collate_fn=lambda ks: nfnet.solve(LARGE, ks[0] * b, preconditioner="none").x / ks[0],
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
    )
    np.testing.assert_array_less([error(x, expected) for x in loader], [1e-12] * 2)


def test_tiny_systems_load_neither_numba_nor_lightning():
    code = """
import sys, torch, nfnet
A, b = torch.rand(30, 20), torch.rand(30)
for name in ("auto", "none", "diagonal", "sweep", "factor"):
    assert all(nfnet.solve(form, b, preconditioner=name).converged for form in (A, A.to_sparse()))
nfnet.NeuroFuzzySolver(steps=3)(A.to_sparse(), b)
print(sorted({"numba", "lightning"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_an_install_with_nowhere_to_cache_still_solves(tmp_path):
    shutil.copytree(
        Path(nfnet.__file__).parent, tmp_path / "nfnet", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "nfnet/kernels/__pycache__"
    blocked.touch()  # a file where a folder must be stops even root
    code = """
import scipy.sparse, nfnet
x = nfnet.solve(2 * scipy.sparse.eye_array(200), [1.0] * 200, preconditioner="none").x
print(nfnet.__file__, float(x.sum()))
"""
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert output.split() == [str(tmp_path / "nfnet/__init__.py"), "100.0"]


def test_steps_on_long_scattered_vectors_are_those_of_lsqr():
    A, b = random_sparse(150_000, 140_000), normal(150_000).numpy()
    expected = scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=10)[0]
    assert error(after(10, A, b, preconditioner="none").x, torch.from_numpy(expected)) < 1e-10


def test_an_edit_to_a_piece_of_a_kernel_is_not_hidden_by_the_cache(tmp_path):
    kernels = tmp_path / "nfnet/kernels"
    shutil.copytree(Path(nfnet.__file__).parent, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    header = "from nfnet.kernels.compile import inlined, kernel\n"
    (kernels / "whole.py").write_text(
        f"{header}from nfnet.kernels.piece import piece\n@kernel\ndef whole():\n    return piece()\n"
    )
    for value in ("1", "22"):
        (kernels / "piece.py").write_text(f"{header}@inlined\ndef piece():\n    return {value}\n")
        command = [sys.executable, "-c", "from nfnet.kernels.whole import whole; print(whole())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == value


def test_a_terminal_is_told_once_why_a_first_solve_waits_and_a_pipe_never(tmp_path):
    code = "import numpy; from nfnet.kernels.sliced import slice_offsets as f\n"
    code += "for kind in ('i4', 'i8'): f(*numpy.ones((3, 1), kind))"

    def said(cache, terminal):
        ours, theirs = os.openpty() if terminal else os.pipe()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        subprocess.run([sys.executable, "-c", code], stderr=theirs, env=environment, check=True)
        os.write(theirs, b".")
        with open(ours, "rb", 0) as output, open(theirs, "wb"):
            return output.read(4096).count(b"compiling")

    assert [said("one", True), said("one", True), said("other", False)] == [1, 0, 0]


@numba.njit(nogil=True)
def meet_twice(counters, rank):
    barrier(counters, rank)
    barrier(counters, rank)


@pytest.mark.parametrize("threads", [1, 4], ids=["new threads", "torch's threads"])
@pytest.mark.parametrize(("failing", "fault"), [(1, MemoryError), (0, KeyboardInterrupt)])
def test_an_error_in_one_thread_reaches_the_caller_and_frees_the_others(failing, fault, threads):
    ranks, before = [], torch.get_num_threads()

    def member(rank, counters):
        ranks.append(rank)
        if rank == failing:
            raise fault("no room")
        meet_twice(counters, rank)

    torch.set_num_threads(threads)
    try:
        with pytest.raises(fault, match="no room"):
            team.run_together(member, 3)
    finally:
        torch.set_num_threads(before)
    assert sorted(ranks) == [0, 1, 2]
