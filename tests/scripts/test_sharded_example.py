"""Whole jobs: one that torchrun starts, and ones that lose a rank."""

import itertools
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist
from ranks import Ranks
from systems import normal

import nfnet

ROOT = Path(__file__).parents[2]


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


def test_the_example_runs_under_torchrun():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, ROOT / "scripts/examples/sharded.py"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert "2 ranks: CONVERGED" in done.stdout
    # Noise of 0.01 over 64 equations for each unknown leaves 0.0013; one rank's 32 would leave 0.002.
    assert float(re.search(r"error of x: (\S+)", done.stdout)[1]) < 0.0016
