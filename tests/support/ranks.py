"""Two gloo processes on loopback run the functions that a test sends them."""

import multiprocessing
import os
import traceback

import pytest
import torch
import torch.distributed as dist

_PATIENCE = 60  # seconds after which a rank counts as hung


def _serve(rank, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    while True:
        function, arguments = pipe.recv()
        try:
            pipe.send((True, function(rank, *arguments)))
        except (Exception, pytest.fail.Exception):
            pipe.send((False, traceback.format_exc()))


class Ranks:
    def __init__(self, folder):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["nfnet.layer", "pytest", "scipy.sparse"])  # once for all pairs
        self.pipes, ends = zip(context.Pipe(), context.Pipe(), strict=True)
        self.processes = [
            context.Process(target=_serve, args=(rank, folder / "store", end), daemon=True)
            for rank, end in enumerate(ends)
        ]
        for process, end in zip(self.processes, ends, strict=True):
            process.start()
            end.close()

    def run(self, function, *arguments, answering=(0, 1)):
        """What ``function(rank, *arguments)`` returns on each of the ranks that are to answer."""
        for pipe in self.pipes:
            pipe.send((function, arguments))
        replies = [
            self.pipes[rank].recv() if self.pipes[rank].poll(_PATIENCE) else (False, f"rank {rank} hangs")
            for rank in answering
        ]
        assert all(passed for passed, _ in replies), "\n".join(text for passed, text in replies if not passed)
        return [value for _, value in replies]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.join()
