"""The example of a sharded solve runs as the manual starts it, under torchrun."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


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
