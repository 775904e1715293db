"""Square systems that are not positive definite, against SciPy's method for each, to a residual of 1e-8.

SciPy's methods are given the faster of no preconditioner and Jacobi's. They do not test the rank.
"""

from functools import partial
from typing import Any

import numpy as np
from benchmarks.measuring import duration, error, race, speedup, table
from scipy import sparse
from scipy.sparse.linalg import bicgstab, cg, minres

import nfnet

TOL = 1e-8


def cube(side: int, drift: float = 0.0) -> Any:
    line = sparse.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(sparse.kronsum(line, line), line, format="csr")


def scipys(method: Any, A: Any, b: np.ndarray, tol: float, scaled: bool) -> np.ndarray:
    return method(
        A, b, rtol=tol, maxiter=20_000, M=sparse.diags_array(1 / abs(A.diagonal())) if scaled else None
    )[0]


def run(quick: bool) -> str:
    side, rows = 16 if quick else 63, []
    cases = {
        "negated Laplacian": (-cube(side), cg, -1),
        "Helmholtz, indefinite": (cube(side) - 0.05 * sparse.eye_array(side**3), minres, 1),
        "convection and diffusion": (cube(side, 0.3), bicgstab, 1),
    }
    for label, (A, method, sign) in cases.items():
        b, tol = np.random.default_rng(0).standard_normal(side**3), TOL
        nfnet.solve(A, b, tol=0.1)  # loads the kernels
        given = method, sign * A, sign * b
        while error(A @ scipys(*given, tol, False), b) > 2 * TOL and tol > 1e-16:  # minres has a looser test
            tol /= 4
        peers = {scaled: partial(scipys, *given, tol, scaled) for scaled in (False, True)}
        timed = race({"nfnet": lambda A=A, b=b: nfnet.solve(A, b, tol=TOL).x.numpy(), **peers}, 3, once=2.5)
        ours, best = timed.pop("nfnet"), min(timed.values(), key=lambda each: each.seconds)
        ratio = speedup(f"{label}, against {method.__name__}", best.seconds / ours.seconds)
        ours_cells, peers_cells = (
            (duration(each.seconds), error(A @ each.result, b)) for each in (ours, best)
        )
        rows.append([label, *ours_cells, method.__name__, *peers_cells, ratio])
    header = [f"3-D grid of {side**3:,}", "nfnet", "residual", "Peer", "time", "residual", "speed-up"]
    return table(header, rows)
