"""Kernels in the company of threads and forks."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import error, normal, random_sparse

import nfnet
from nfnet.kernels import team
from nfnet.kernels.team import barrier

LARGE = random_sparse(30_000, 3_000)


@pytest.fixture
def large():
    b = normal(30_000)
    return b, torch.from_numpy(scipy.sparse.linalg.lsqr(LARGE, b.numpy(), atol=1e-15, btol=1e-15)[0])


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_kernels_use_as_many_threads_as_torch_and_leave_its_setting(threads, large, monkeypatch):
    sizes = []
    run_each = team.run_each
    before = torch.get_num_threads()

    def recording(work, size, release):
        sizes.append(size)
        run_each(work, size, release)

    monkeypatch.setattr(team, "run_each", recording)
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


@numba.njit(nogil=True)
def meet_twice(counters, rank):
    barrier(counters, rank)
    barrier(counters, rank)


@pytest.mark.parametrize("threads", [1, 4], ids=["new threads", "torch's threads"])
@pytest.mark.parametrize(("failing", "fault"), [(1, MemoryError), (0, KeyboardInterrupt)])
def test_an_error_in_one_thread_reaches_the_caller_and_frees_the_others(failing, fault, threads):
    ranks = []
    before = torch.get_num_threads()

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
