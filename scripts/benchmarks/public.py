"""SuiteSparse matrices with an SVD reference, against lsqr and SuperLU."""

from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from benchmarks.measuring import duration, error, race, speedup, table, times
from benchmarks.problems import NO_DATA, data_folder, public_matrix
from scipy.sparse.linalg import lsqr, splu

import nfnet

SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
NARROW = {"relax": 1, "panel_size": 4}
SUPERLU_SETTINGS: dict[str, dict[str, Any]] = {
    "COLAMD": NARROW,
    "symmetric": SYMMETRIC,
    "narrow": SYMMETRIC | NARROW,
}


def superlu(A: Any, b: np.ndarray, **settings: Any) -> np.ndarray:
    m, n = A.shape
    if m == n:
        return splu(A.tocsc(), **settings).solve(b.astype(A.dtype))
    adjoint = A.conj(copy=False).T
    if m > n:
        return splu((adjoint @ A).tocsc(), **settings).solve(adjoint @ b)
    return adjoint @ splu((A @ adjoint).tocsc(), **settings).solve(b)


def run(quick: bool) -> str:
    if (folder := data_folder()) is None:
        return NO_DATA
    references, rows, over_lsqr, over_superlu = np.load(folder / "references.npz"), [], [], []
    every = []
    names = sorted((key[:-2] for key in references.files if key.endswith(".x")), key=str.lower)
    for name in names[:2] if quick else names:
        A, expected = public_matrix(folder, name), references[f"{name}.x"]
        b = np.sin((np.arange(A.shape[0]) + 1.0) ** 2)
        contenders = {
            "nfnet": lambda A=A, b=b: nfnet.solve(A, b).x,
            "lsqr": lambda A=A, b=b: lsqr(A, b, atol=1e-12, btol=1e-12, conlim=0, iter_lim=30_000)[0],
        }
        if references[f"{name}.rank"] == min(A.shape):
            contenders |= {key: partial(superlu, A, b, **value) for key, value in SUPERLU_SETTINGS.items()}
        timed = race(contenders, 1 if quick else 3)
        peers, counted = [timed["lsqr"]], timed["lsqr"].seconds >= 0.01
        if "COLAMD" in timed:
            peers.append(min((timed[key] for key in SUPERLU_SETTINGS), key=lambda each: each.seconds))
        ours, cells = timed["nfnet"], []
        every.append(timed["lsqr"].seconds / ours.seconds)
        for peer, ratios in zip(peers, (over_lsqr, over_superlu), strict=False):
            ratios += [peer.seconds / ours.seconds] if counted else []
            cells += [
                duration(peer.seconds),
                error(peer.result, expected),
                times(peer.seconds / ours.seconds),
            ]
        row = [name if counted else f"({name})", duration(ours.seconds), error(ours.result, expected), *cells]
        rows.append(row + [""] * (9 - len(row)))
    header = ["Matrix", "nfnet", "error", "lsqr", "error", "speed-up", "SuperLU", "error", "speed-up"]
    iterative = speedup("public matrices, against lsqr", geometric_mean(over_lsqr))
    direct = speedup("full-rank public matrices, against SuperLU", geometric_mean(over_superlu))
    return (
        f"{table(header, rows)}\n\nOver all {len(every)}, the geometric mean against lsqr is "
        f"{times(geometric_mean(every))}, and lsqr wins {sum(ratio < 1 for ratio in every)}. "
        "On the matrices in brackets lsqr needs under 10 ms. Over the other "
        f"{len(over_lsqr)}, the geometric mean against lsqr is {iterative} and the least is "
        f"{times(min(over_lsqr))}. Over the {len(over_superlu)} of full rank, it is {direct} against the "
        "fastest of three SuperLU settings."
    )
