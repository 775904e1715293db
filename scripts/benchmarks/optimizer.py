"""Evaluations of the loss and its gradient that the optimizer needs, beside SciPy's CG and L-BFGS-B.

Each is counted until the loss is within 1e-8 of the least that Newton or BFGS reach, or 1e-6 of that least
if it is larger. A network has many minima, so there the mark is 1.25 times L-BFGS-B's. SciPy's methods run
with no tolerance, and are started again where they give up.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import geometric_mean

import numpy as np
import torch
from benchmarks.measuring import table, times
from benchmarks.objectives import Loss, losses
from scipy.optimize import minimize

import nfnet

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Enough(Exception):
    pass


def ours(network: object, evaluate: Evaluate, start: np.ndarray) -> None:
    x = torch.tensor(start, requires_grad=True)
    optimizer = nfnet.FuzzyPolakRibiere([x], network, tol=0)

    def closure() -> float:
        loss, gradient = evaluate(x.detach().numpy())
        x.grad = torch.from_numpy(gradient)
        return loss

    while optimizer.reason is None:
        optimizer.step(closure)


def scipys(method: str, evaluate: Evaluate, start: np.ndarray) -> None:
    options = {"gtol": 0, "maxiter": 10**6} | ({"ftol": 0, "maxfun": 10**6} if method == "L-BFGS-B" else {})
    while not np.array_equal(
        start, x := minimize(evaluate, start, jac=True, method=method, options=options).x
    ):
        start = x


METHODS = {
    "shipped rules": partial(ours, None),
    "neutral": partial(ours, "neutral"),
    "SciPy CG": partial(scipys, "CG"),
    "L-BFGS-B": partial(scipys, "L-BFGS-B"),
}


def curve(method: Callable[[Evaluate, np.ndarray], None], loss: Loss, limit: int, mark: float) -> np.ndarray:
    """The loss at each evaluation, up to the first that meets the mark."""
    values: list[float] = []

    @torch.enable_grad()
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(x, requires_grad=True)
        value = loss.function(point)
        values.append(value.item())
        if len(values) >= limit or values[-1] <= mark:
            raise _Enough
        return values[-1], torch.autograd.grad(value, point)[0].numpy()

    with suppress(_Enough), warnings.catch_warnings(record=True):
        method(evaluate, loss.start)
    return np.array(values)


def mark_of(loss: Loss, limit: int) -> float:
    def hessian(x: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.hessian(loss.function, torch.tensor(x), vectorize=True).numpy()

    def newton(evaluate: Evaluate, start: np.ndarray) -> None:
        minimize(
            evaluate, start, jac=True, hess=hessian, method="trust-exact", tol=1e-12, options={"maxiter": 999}
        )

    if "network" in loss.name:
        return 1.25 * curve(METHODS["L-BFGS-B"], loss, limit, 0.0).min()
    least = min(np.nanmin(curve(each, loss, limit, 1e-14)) for each in (newton, partial(scipys, "BFGS")))
    return least + max(1e-8, 1e-6 * least)


def run(quick: bool) -> str:
    limit, rows, ratios = 300 if quick else 10_000, [], []
    for loss in losses():
        mark = mark_of(loss, limit // 5)
        curves = [curve(method, loss, limit, mark) for method in METHODS.values()]
        counts = [len(values) if values[-1] <= mark else limit for values in curves]
        ratios.append((loss.badly_scaled, [count / counts[0] for count in counts[1:]]))
        cells = (f"{count:,}" if count < limit else "failed" for count in counts)
        rows.append([loss.name + "*" * loss.badly_scaled, *cells])
    for label, wanted in (("badly scaled (*)", {True}), ("the others", {False}), ("all", {True, False})):
        columns = zip(*(each for badly, each in ratios if badly in wanted), strict=True)
        rows.append([f"over the shipped rules, {label}", "", *(times(geometric_mean(c)) for c in columns)])
    worst = 1 / min(each[1] for _, each in ratios)
    return (
        f"{table(['Loss', *METHODS], rows)}\n\nThe last rows are geometric means, in which a failure counts "
        f"as {limit:,}. At worst the shipped rules take {times(worst)} as many as CG."
    )
