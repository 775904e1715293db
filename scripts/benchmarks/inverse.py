"""Early stopping and bounds, against SciPy. Errors are against SciPy's best x, or in the objective."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from benchmarks.measuring import compared, duration, race, speedup, table
from benchmarks.problems import random_pattern
from scipy.optimize import Bounds, lsq_linear, minimize, nnls
from scipy.sparse.linalg import LinearOperator, lsqr

import nfnet

SAME_OBJECTIVE = 1e-8  # relative to the least


def blur(side: int) -> LinearOperator:
    squares = scipy.fft.fftfreq(side)[:, None] ** 2 + scipy.fft.rfftfreq(side) ** 2
    gains = np.exp(-8 * np.pi**2 * squares)

    def product(x: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(x.reshape(side, side)) * gains).ravel()

    return LinearOperator((side * side, side * side), product, product, dtype=float)


def small_rows(shrink: int, rounds: int) -> Iterator[list[object]]:
    rng, count = np.random.default_rng(0), 10_000 // shrink
    for side in (64, 512 // min(shrink, 4)):
        A = blur(side)
        b = A @ rng.random(side * side) + 0.005 * rng.standard_normal(side * side)
        peer = partial(lambda A, b: lsqr(A, b, atol=0, btol=0, iter_lim=30)[0], A, b)
        ours = partial(lambda A, b: nfnet.solve(A, b, max_iter=30, method="cgls").x, A, b)
        yield compared("", f"30 steps on a {side}×{side} blur", {"nfnet": ours, "lsqr": peer}, peer(), rounds)

    def loop(solver: Callable[[Any, Any], Any], As: Any, bs: Any) -> np.ndarray:
        return np.stack([solver(A, b) for A, b in zip(As, bs, strict=True)])

    As, bs = rng.standard_normal((count, 6, 7)), rng.standard_normal((count, 6))
    fitted = {"nfnet": lambda: np.einsum("bij,bj->bi", As, nfnet.solve(As, bs, bounds=(-0.5, 0.5)).x)}
    # Its other method, "trf", takes several times as long. Minimizers are not unique here, but A x is.
    fitted["bvls"] = partial(loop, lambda A, b: A @ lsq_linear(A, b, (-0.5, 0.5), "bvls").x, As, bs)
    exact = loop(lambda A, b: A @ lsq_linear(A, b, (-0.5, 0.5), "bvls", 1e-15, max_iter=99).x, As, bs)
    yield compared("", f"{count:,} of 6×7 in a box", fitted, exact, min(rounds, 3))

    A = rng.random((200, 10))
    bs = rng.standard_normal((count, 10)).clip(0) @ A.T + 0.1 * rng.standard_normal((count, 200))
    found = {"nfnet": lambda: nfnet.solve(A, bs.T, bounds=(0, None)).x.T}
    found["nnls"] = partial(loop, lambda A, b: nnls(A, b)[0], [A] * count, bs)
    yield compared("", f"{count:,} right-hand sides on 200×10, x ≥ 0", found, found["nnls"](), rounds)


def sparse_problems(n: int) -> Iterator[tuple[str, Any, np.ndarray]]:
    rng, side = np.random.default_rng(0), round(n**0.5)
    A = random_pattern(2 * n, n, 5, decades=0)
    yield "random", A, A @ rng.standard_normal(n).clip(0) + 0.1 * rng.standard_normal(2 * n)

    eye, spots = scipy.sparse.eye_array(side), rng.random(side * side) ** 50
    line = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side))
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    smear, rough = scipy.sparse.kron(line, line), [scipy.sparse.kron(eye, step), scipy.sparse.kron(step, eye)]
    A = scipy.sparse.vstack([smear, *(0.02 * each for each in rough)]).tocsr()
    yield (
        "deblurring",
        A,
        np.pad(smear @ spots + 0.01 * rng.standard_normal(side * side), (0, 2 * rough[0].shape[0])),
    )

    A = scipy.sparse.vstack([0.1 * scipy.sparse.eye_array(side * side), *rough]).tocsr()
    yield "smoothing", A, np.pad(rng.standard_normal(side * side), (0, 2 * rough[0].shape[0]))


def until(target: float) -> Callable[[Any], None]:
    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    return stop


def sparse_row(kind: str, A: Any, b: np.ndarray, rounds: int) -> list[object]:
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        r = A @ x - b
        return r @ r / 2, A.T @ r

    def lbfgsb(memory: int) -> np.ndarray:
        options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 5000}
        given = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(0), "callback": until(target)}
        return minimize(objective, np.zeros(A.shape[1]), options=options, **given).x

    ours = partial(nfnet.solve, A, b, bounds=(0, None))
    least = objective(ours().x.numpy())[0]
    target = least * (1 + SAME_OBJECTIVE)
    contenders = {"nfnet": lambda: ours().x.numpy()} | {f"L-BFGS-B, {k}": partial(lbfgsb, k) for k in (3, 10)}
    contenders["lsq_linear"] = lambda: (
        lsq_linear(A, b, (0, np.inf), tol=SAME_OBJECTIVE, lsmr_tol="auto", max_iter=40).x
    )
    timed = race(contenders, rounds, once=2.5)
    excess = {name: objective(each.result)[0] / least - 1 for name, each in timed.items()}
    seconds, label = timed.pop("nfnet").seconds, f"sparse {kind}, {A.shape[1]:,} unknowns, x ≥ 0"
    name = min(timed, key=lambda name: (excess[name] > 10 * SAME_OBJECTIVE, timed[name].seconds))
    ratio = speedup(f"{label}, against {name}", timed[name].seconds / seconds)
    return [label, duration(seconds), "the least", name, duration(timed[name].seconds), excess[name], ratio]


def run(quick: bool) -> str:
    shrink, rounds = (100, 1) if quick else (1, 5)
    rows = list(small_rows(shrink, rounds))
    rows += [sparse_row(*problem, min(rounds, 3)) for problem in sparse_problems(100_000 // shrink)]
    return table(["Work", "nfnet", "error", "Peer", "time", "error", "speed-up"], rows)
