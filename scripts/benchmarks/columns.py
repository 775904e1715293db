"""Many right-hand sides at once, against one at a time on the same prepared system."""

import numpy as np
import torch
from benchmarks.measuring import duration, race, speedup, table
from benchmarks.problems import grid

import nfnet

COLUMNS = 64


def run(quick: bool) -> str:
    rows = []
    for side in (32,) if quick else (96, 256):
        A = grid(side)
        b = np.random.default_rng(0).standard_normal((side**2, COLUMNS))
        system, singles = nfnet.prepare(A, preconditioner="sweep"), b.T.copy()
        timed = race(
            {
                "together": lambda system=system, b=b: system.solve(b).x,
                "apart": lambda system=system, singles=singles: torch.stack(
                    [system.solve(v).x for v in singles], 1
                ),
            },
            3,
        )
        row: list[object] = [f"{side}×{side} grid"]
        for each in timed.values():
            row += [
                duration(each.seconds),
                float(np.linalg.norm(b - A @ each.result.numpy()) / np.linalg.norm(b)),
            ]
        ratio = timed["apart"].seconds / timed["together"].seconds
        rows.append([*row, speedup(f"{COLUMNS} right-hand sides, {row[0]}, against one at a time", ratio)])
    return table(["Matrix", f"{COLUMNS} together", "residual", "one at a time", "residual", "speed-up"], rows)
