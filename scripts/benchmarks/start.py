"""What the first solve of a process waits for, with the kernels' cache empty and then filled."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import duration, table

PROGRAM = """
import time, numpy as np, torch
start = time.perf_counter()
import nfnet
nfnet.solve, nfnet.NeuroFuzzySolver, nfnet.FuzzyPolakRibiere
imported = time.perf_counter() - start
from benchmarks.problems import grid, unsymmetric_grid
A = {matrix}
times = []
for _ in range(2):
    start = time.perf_counter()
    nfnet.solve(A, np.ones(A.shape[:-1]))
    times.append(time.perf_counter() - start)
print(imported, times[0] - times[1])
"""
MATRICES = {
    "one 6×7": "torch.randn(6, 7)",
    "65,536 of 6×7": "torch.randn(65_536, 6, 7)",
    "small definite grid: factor": "grid(40)",
    "large definite grid: multilevel": "grid(500)",
    "unsymmetric grid: steps, then factor": "unsymmetric_grid(100)",
}


def run(quick: bool) -> str:
    rows, imports = [], []
    for label, matrix in list(MATRICES.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            waits = []
            for _ in range(2):
                command = [sys.executable, "-c", PROGRAM.format(matrix=matrix)]
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                output = subprocess.check_output(
                    command, cwd=Path(__file__).parent.parent, env=environment, text=True
                )
                imported, waited = map(float, output.split())
                imports.append(imported)
                waits.append(duration(waited))
        rows.append([label, *waits])
    return (
        f"{table(['First solve', 'New machine', 'Later process'], rows)}\n\nImporting nfnet, with its "
        f"solver, layer and optimizer, adds {duration(statistics.median(imports))} to importing torch."
    )
