"""Time for a step and peak memory as the nonzeros grow. Reads the peak from Linux's /proc."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from benchmarks.measuring import duration, race, table
from benchmarks.problems import grid, matrix_bytes, random_pattern, unsymmetric_grid
from benchmarks.step import unweighted

import nfnet

STEPS = 60


def build(kind: str, nonzeros: int, easy: bool = False) -> Any:
    """An `easy` matrix is solved in a hundred steps or so."""
    if kind in ("grid", "definite grid"):
        A = (unsymmetric_grid if kind == "grid" else grid)(round((nonzeros / 5) ** 0.5))
        return A + 4 * scipy.sparse.eye_array(A.shape[0], format="csr") if easy else A
    if kind == "random, 50,000 columns":
        return random_pattern(nonzeros // 10, 50_000)
    A = random_pattern(nonzeros // 10, nonzeros // 40, decades=0 if easy else 2)
    row = np.full((1, A.shape[1]), A.shape[1] ** -0.5)
    return A if kind == "random" else scipy.sparse.vstack([A, row], format="csr")


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def peak_over_allowance(kind: str, nonzeros: int, preconditioner: str) -> float:
    """A and all that a whole solve adds to it, over 4 times the bytes of A plus 20 vectors."""
    for size in (min(nonzeros, 1_000_000), nonzeros):  # the first loads the kernels
        A = build(kind, size, easy=True)
        b = np.random.default_rng(0).standard_normal(A.shape[0])
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
        before = resident("VmRSS")
        nfnet.solve(A, b, preconditioner=preconditioner, on_failure="raise")
    return (resident("VmHWM") - before + matrix_bytes(A)) / (4 * matrix_bytes(A) + 20 * 8 * max(A.shape))


def run(quick: bool) -> str:
    sizes = (300_000,) if quick else (2_000_000, 20_000_000)
    times, peaks = [], []
    for kind in ("grid", "random, 50,000 columns", "random"):
        for nonzeros in sizes:
            A = build(kind, nonzeros)
            b, v = map(np.ones, A.shape)
            timed = race(
                {
                    "step": lambda A=A, b=b: unweighted(A, b, STEPS),
                    "product": lambda A=A, v=v: A @ v,
                },
                3,
            )
            step, product = timed["step"].seconds / STEPS, timed["product"].seconds
            times.append(
                [
                    kind,
                    f"{A.nnz:,}",
                    duration(step),
                    f"{step / A.nnz * 1e9:.2f} ns",
                    f"{product / A.nnz * 1e9:.2f} ns",
                ]
            )
    names = ("none", "diagonal", "sweep", "auto")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for kind in ("grid", "definite grid", "random", "random with a dense row"):
            for nonzeros in sizes:
                shares = pool.map(partial(peak_over_allowance, kind, nonzeros), names)
                peaks.append([kind, f"{nonzeros:,}", *(f"{share:.0%}" for share in shares)])
    header = ["Pattern", "Nonzeros", "Step", "for each nonzero", "one SciPy product, for each nonzero"]
    return (
        f"{table(header, times)}\n\n"
        "Peak memory of a whole solve, A included, as a share of 4 times the bytes of A plus 20 vectors:\n\n"
        f"{table(['Pattern', 'Nonzeros', *names], peaks)}"
    )
