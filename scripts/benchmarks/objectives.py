"""Losses for the optimizer, none of which its rules were trained on.

The sums of squares are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from benchmarks.problems import data_folder
from torch import Tensor, stack
from torch.nn.functional import pad, softplus


class Loss(NamedTuple):
    name: str
    function: Callable[[Tensor], Tensor]
    start: np.ndarray
    badly_scaled: bool = False


def _count(last: int) -> Tensor:
    return torch.arange(1, last + 1, dtype=torch.float64)


def rosenbrock(x: Tensor) -> Tensor:
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.reshape(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def helical_valley(x: Tensor) -> Tensor:
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def box(x: Tensor) -> Tensor:
    t = _count(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def brown_dennis(x: Tensor) -> Tensor:
    t = _count(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def watson(x: Tensor) -> Tensor:
    powers = (_count(29)[:, None] / 29) ** (_count(len(x)) - 1)
    fit = powers[:, :-1] @ (x[1:] * _count(len(x) - 1)) - (powers @ x) ** 2 - 1
    return torch.cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


def variably_dimensioned(x: Tensor) -> Tensor:
    total = _count(len(x)) @ (x - 1)
    return torch.cat([x - 1, stack([total, total**2])])


def boundary_value(x: Tensor) -> Tensor:
    h, ends = 1 / (len(x) + 1), pad(x, (1, 1))
    return 2 * x - ends[:-2] - ends[2:] + h * h * (x + h * _count(len(x)) + 1) ** 3 / 2


def broyden_tridiagonal(x: Tensor) -> Tensor:
    ends = pad(x, (1, 1))
    return (3 - 2 * x) * x - ends[:-2] - 2 * ends[2:] + 1


def sums_of_squares() -> Iterator[Loss]:
    i, t = _count(10), np.arange(1, 11) / 11
    residuals = {
        "Rosenbrock": (rosenbrock, [-1.2, 1]),
        "Powell, badly scaled": (lambda x: stack([1e4 * x.prod() - 1, (-x).exp().sum() - 1.0001]), [0, 1]),
        "Brown, badly scaled": (lambda x: stack([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2]), [1, 1]),
        "Beale": (lambda x: x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** i[:3]), [1, 1]),
        "helical valley": (helical_valley, [-1, 0, 0]),
        "Box": (box, [0, 10, 20]),
        "Powell, singular": (powell_singular, [3, -1, 0, 1]),
        "Wood": (wood, [-3, -1, -3, -1]),
        "Brown and Dennis": (brown_dennis, [25, 5, -5, -1]),
        "Watson, 6": (watson, [0] * 6),
        "Rosenbrock, 100": (rosenbrock, [-1.2, 1] * 50),
        "Powell, singular, 100": (powell_singular, [3, -1, 0, 1] * 25),
        "penalty I, 10": (lambda x: torch.cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]]), i.numpy()),
        "variably dimensioned, 10": (variably_dimensioned, 1 - i.numpy() / 10),
        "boundary value, 10": (boundary_value, t * (t - 1)),
        "Broyden tridiagonal, 30": (broyden_tridiagonal, [-1] * 30),
    }
    for name, (residual, start) in residuals.items():
        yield Loss(name, lambda x, f=residual: f(x).square().sum(), np.array(start, float), "badly" in name)


#: Each table's header lines, its columns with the target last, and a model's loss for each row.
_LINEAR, _LOGISTIC, _POISSON = "linear", "logistic", "Poisson"
_TABLES = {
    "airfoil": (1, range(6), (_LINEAR, _LOGISTIC)),
    "auto_mpg": (1, [*range(2, 9), 1], (_LOGISTIC, _POISSON)),
    "ccpp": (1, range(5), (_LINEAR,)),
    "concrete": (1, range(1, 10), (_LINEAR, _POISSON)),
    "diabetes": (1, range(11), (_LINEAR, _POISSON)),
    "winequality-red": (0, range(12), (_LOGISTIC,)),
}
_MODELS = {
    _LINEAR: lambda z, y: ((z - y) / y.std()).square() / 2,
    _LOGISTIC: lambda z, y: softplus(torch.where(y > y.median(), -z, z)),
    _POISSON: lambda z, y: z.exp() - (t := y / y.mean()) * (1 + z - t.log()),
}


def regressions() -> Iterator[Loss]:
    """Generalized linear models with an intercept, on the columns as they come. They need NFNET_DATA."""
    for name, (skip, columns, models) in _TABLES.items() if (folder := data_folder()) else ():
        path = folder / "tables" / f"{name}.csv"
        data = torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=skip, usecols=columns))
        X, y = pad(data[:, :-1], (1, 0), value=1.0), data[:, -1]
        for model in models:
            each = _MODELS[model]
            yield Loss(
                f"{name}, {model}", lambda w, X=X, y=y, f=each: f(X @ w, y).mean(), np.zeros(X.shape[1]), True
            )


def small_network() -> Loss:
    """One hidden layer of 16 tanh units, fitted to a smooth function of three inputs."""
    random = np.random.default_rng(0)
    X = pad(torch.from_numpy(random.uniform(-2, 2, (200, 3))), (0, 1), value=1.0)
    y = X[:, 0].sin() * X[:, 1] + X[:, 2] ** 2 / 2

    def loss(w: Tensor) -> Tensor:
        return ((X @ w[:64].reshape(4, 16)).tanh() @ w[64:80] + w[80] - y).square().mean() + 1e-4 * w @ w

    return Loss("a network of 81 weights", loss, random.standard_normal(81) / 2)


def losses() -> list[Loss]:
    return [*sums_of_squares(), *regressions(), small_network()]
