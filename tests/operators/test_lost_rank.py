"""A sharded solve ends with an error, and does not hang, when it loses one of its processes."""

import itertools
import os
import signal

import pytest
import torch.distributed as dist
from ranks import Ranks
from systems import normal

import nfnet


def losing_a_rank(rank, number, timeout):
    calls = itertools.count()

    def preconditioner(v):
        if next(calls) == 3 and rank == 1:
            os.kill(os.getpid(), number)
        return v

    dist.barrier()
    with pytest.raises(dist.DistError) as caught:
        A = nfnet.Sharded(normal(40, 20, seed=rank), timeout=timeout)
        nfnet.solve(A, normal(40), preconditioner=preconditioner)
    dist.destroy_process_group()  # which would block if the exchange were still waiting
    return str(caught.value), next(calls)


# `Ranks` gives up before the longer time-out, so a death must be noticed without it.
@pytest.mark.parametrize(("number", "timeout"), [(signal.SIGKILL, 600), (signal.SIGSTOP, 2)])
def test_when_a_rank_dies_or_stops_in_a_solve_the_other_ends_with_an_error(tmp_path, number, timeout):
    with Ranks(tmp_path) as ranks:
        ((message, steps),) = ranks.run(losing_a_rank, number, timeout, answering=[0])
    assert "rank 0 lost touch" in message and f"timeout={timeout} s" in message
    assert steps == 4
