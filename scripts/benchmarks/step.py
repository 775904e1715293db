"""One unweighted step on a large sparse matrix, against one of lsqr."""

import numpy as np
import torch
from benchmarks.measuring import duration, race, speedup, table
from benchmarks.problems import matrix_bytes, random_pattern, unsymmetric_grid
from scipy.sparse.linalg import lsqr

import nfnet

STEPS = 200


def unweighted(A: object, b: np.ndarray, steps: int = STEPS) -> np.ndarray:
    solution = nfnet.solve(A, b, preconditioner="none", max_iter=steps, on_failure="ignore")
    if solution.iterations != steps:
        raise RuntimeError("the solve ended early, so its time is not that of its steps")
    return solution.x.numpy()


def bandwidth(size: int) -> float:
    """Bytes a second that torch's threads read from memory."""
    block = torch.ones(size // 8, dtype=torch.float64)
    return size / race({"sum": block.sum})["sum"].seconds


def run(quick: bool) -> str:
    shrink, rows = 8 if quick else 1, []
    peak = bandwidth(2**30 // shrink)
    for name, A in [
        ("grid", unsymmetric_grid(640 // shrink)),
        ("random", random_pattern(210_000 // shrink, 50_000 // shrink)),
        ("random square", random_pattern(210_000 // shrink, 210_000 // shrink)),
        ("random wide", random_pattern(50_000 // shrink, 210_000 // shrink, 42)),
    ]:
        b = np.random.default_rng(2).standard_normal(A.shape[0])
        timed = race(
            {
                "nfnet": lambda A=A, b=b: unweighted(A, b),
                "lsqr": lambda A=A, b=b: lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=STEPS)[0],
            }
        )
        ours, theirs = (timed[key].seconds / STEPS for key in ("nfnet", "lsqr"))
        residuals = [
            f"{np.linalg.norm(b - A @ each.result) / np.linalg.norm(b):.5f}" for each in timed.values()
        ]
        # The least that a step must move: A once, and x, g, p and N p read and written.
        share = (matrix_bytes(A) + 8 * 8 * A.shape[1]) / ours / peak
        ratio = speedup(f"one step, {name} pattern, against lsqr", theirs / ours)
        rows.append(
            [
                f"{name}, {A.shape[0]:,}×{A.shape[1]:,}, {A.nnz:,} nonzeros",
                duration(ours),
                residuals[0],
                duration(theirs),
                residuals[1],
                ratio,
                f"{share:.0%}",
            ]
        )
    header = ["Matrix", "nfnet", "residual", "lsqr", "residual", "speed-up", "of bandwidth"]
    return (
        f"{table(header, rows)}\n\nA whole call of {STEPS} steps, divided by {STEPS}. "
        f"Memory reads at {peak / 1e9:.0f} GB/s."
    )
