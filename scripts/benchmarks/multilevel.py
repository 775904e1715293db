"""Multilevel weights on large systems: against PyAMG and nfnet's other choices, and what the rules add.

nfnet has its default options and `tol=1e-8`, unless a preconditioner or network is named.
"""

import ctypes
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from benchmarks.families import TOL, Result, train
from benchmarks.growth import resident
from benchmarks.measuring import Timed, duration, error, race, speedup, table, times
from benchmarks.meshes import kinds, system
from benchmarks.problems import matrix_bytes
from scipy import sparse

import nfnet
from nfnet.training.data.grid_families import FAMILIES

SLOW = 2.5  # seconds; a call that takes longer is timed once
PARTS = ("link", "own", "first", "second")


def ours(A: Any, b: np.ndarray, **options: Any) -> Result:
    solution = nfnet.solve(A, b, tol=TOL, on_failure="raise", **options)
    return solution.x.numpy(), int(solution.iterations)


def normal_equations(A: Any, b: np.ndarray) -> tuple[Any, np.ndarray]:
    if A.shape[0] == A.shape[1]:
        return A, b
    N = sparse.csr_array(A.T @ A)
    N.indices, N.indptr = sparse.safely_cast_index_arrays(N)
    return N, A.T @ b


def peer(setup: Any, A: Any, b: np.ndarray) -> Result:
    """PyAMG with CG. Its steps are None if it gives up, as it may on a singular A."""
    (N, g), residuals = normal_equations(A, b), []
    with warnings.catch_warnings(record=True):
        x, failed = setup(N).solve(g, tol=TOL, maxiter=500, accel="cg", residuals=residuals, return_info=True)
    return x, None if failed else len(residuals) - 1


def cell(timed: Timed) -> str:
    steps = timed.result[1]
    return "failed" if steps is None else f"{duration(timed.seconds)} ({steps})"


def against_others(n: int, rounds: int) -> str:
    import pyamg

    peers = {"classical": pyamg.ruge_stuben_solver, "aggregation": pyamg.smoothed_aggregation_solver}
    named = {"neutral": {"network": "neutral"}} | {k: {"preconditioner": k} for k in ("diagonal", "factor")}
    rows, own_rows, ratios = [], [], []
    for kind, make in kinds().items():
        for size in (min(n, 20_000), n):  # the first loads the kernels
            A, b = system(make, size)
            contenders = {"auto": partial(ours, A, b)} | {k: partial(ours, A, b, **named[k]) for k in named}
            contenders |= {name: partial(peer, setup, A, b) for name, setup in peers.items()}
            if kind == "3-D":  # its factor would not fit in `max_memory`
                del contenders["factor"]
            timed = race(contenders, rounds if size == n else 0, once=SLOW)
        auto, neutral = timed["auto"], timed["neutral"]
        best = min((timed[name] for name in peers), key=lambda t: (t.result[1] is None, t.seconds))
        ratios.append(
            (best.seconds / auto.seconds, neutral.result[1] / auto.result[1], neutral.seconds / auto.seconds)
        )
        N, g = normal_equations(A, b)
        faster = speedup(f"{kind}, against PyAMG", ratios[-1][0])
        measured = cell(auto), *(cell(timed[name]) for name in peers)
        residuals = " / ".join(f"{error(N @ each.result[0], g):.0e}" for each in (auto, best))
        rows.append([kind, f"{A.shape[1]:,}", *measured, residuals, faster])
        cells = (cell(timed[name]) if name in timed else "too large" for name in ("factor", "diagonal"))
        own_rows.append([kind, *cells, cell(neutral), cell(auto), *map(times, ratios[-1][1:])])
    means = [times(geometric_mean(column)) for column in zip(*ratios, strict=True)]
    header = ["Kind", "Unknowns", "nfnet", "PyAMG, classical", "aggregation", "Residuals", "speed-up"]
    own_header = ["Kind", '`"factor"`', '`"diagonal"`', "neutral levels", "shipped rules"]
    return "\n\n".join(
        [
            "Times with set-up, and steps in brackets.",
            table(header, [*rows, ["geometric mean", *[""] * 5, f"**{means[0]}**"]]),
            table(
                [*own_header, "Rules' gain in steps", "in time"],
                [*own_rows, ["geometric mean", *[""] * 4, *means[1:]]],
            ),
        ]
    )


def constant_rules(gains: np.ndarray) -> nfnet.NeuroFuzzyNetwork:
    return nfnet.NeuroFuzzyNetwork.from_rules(
        [f"IF part is {part} THEN gain is {gain:.4f}" for part, gain in zip(PARTS, gains, strict=True)]
    )


def best_constants(A: Any, b: np.ndarray) -> nfnet.NeuroFuzzyNetwork:
    """One gain for each part, by a pattern search on the residual after the steps that neutral rules need."""
    options = {"preconditioner": "multilevel", "tol": 1e-13, "on_failure": "ignore"}
    steps = ours(A, b, preconditioner="multilevel", network="neutral")[1]

    def residual(gains: np.ndarray) -> float:
        solution = nfnet.solve(A, b, network=constant_rules(gains), max_iter=steps, **options)
        return float(solution.residual_norm) if len(solution.route) == 1 else np.inf

    gains = np.ones(len(PARTS))
    least = residual(gains)
    for factor in (1.3, 1.1, 1.03):
        moved = True
        while moved:
            moved = False
            for direction, sign in product(np.eye(len(PARTS)), (1, -1)):
                if (found := residual(trial := gains * factor ** (sign * direction))) < 0.98 * least:
                    gains, least, moved = trial, found, True
    return constant_rules(gains)


def learning(n: int, rounds: int, quick: bool) -> str:
    rows = []
    for name in FAMILIES:
        network, seconds = train(name, quick, "multilevel")
        constants = best_constants(*system(kinds()[name], n // 8))
        rivals = {"neutral": "neutral", "best constants": constants, "shipped": None, "trained": network}
        solve = partial(ours, *system(kinds()[name], n), preconditioner="multilevel")
        timed = race({key: partial(solve, network=rules) for key, rules in rivals.items()}, rounds, once=SLOW)
        gain = timed["best constants"].result[1] / timed["trained"].result[1]
        rows.append([name, *map(cell, timed.values()), times(gain), duration(seconds)])
    return table(["Family", *rivals, "Fewer steps than the constants", "Training"], rows)


def one_size(kind: str, n: int) -> tuple[int, float, float]:
    """The steps, the seconds for each unknown, and the peak over 6 times the bytes of A plus 20 vectors."""
    ours(*system(kinds()[kind], min(n, 200_000)))
    A, b = system(kinds()[kind], n)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = resident("VmRSS")
    steps = ours(A, b)[1]
    peak = (resident("VmHWM") - before + matrix_bytes(A)) / (6 * matrix_bytes(A) + 20 * 8 * max(A.shape))
    return steps, race({"": partial(ours, A, b)}, 3, once=SLOW)[""].seconds / A.shape[1], peak


def growth(small: int) -> str:
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for kind in (*FAMILIES, "anisotropic", "3-D", "unordered graph", "gradient domain"):
            steps, each, peaks = zip(*pool.map(partial(one_size, kind), (small, 10 * small)), strict=True)
            growths = (times(pair[1] / pair[0]) for pair in (steps, each))
            pairs = steps, map(duration, each), (f"{peak:.0%}" for peak in peaks)
            rows.append([kind, *("{} → {}".format(*pair) for pair in pairs), *growths])
    header = ["Kind", "Steps", "Time for each unknown", "Peak memory", "Growth of steps", "of time"]
    return (
        f"From {small:,} to {10 * small:,} unknowns. Memory includes A, and is a share of 6 times the bytes "
        f"of A plus 20 vectors.\n\n{table(header, rows)}"
    )


def run(quick: bool) -> str:
    n, rounds = (12_000, 1) if quick else (490_000, 5)
    return "\n\n".join(
        [against_others(n, rounds), learning(n, rounds, quick), growth(12_000 if quick else 400_000)]
    )
