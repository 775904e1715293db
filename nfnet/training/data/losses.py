"""Generated smooth losses for the optimizer's rules. Half of them have unknowns in very different units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

Random = np.random.Generator
Function = Callable[[Tensor], Tensor]


class Loss(NamedTuple):
    """A function to minimize, and the point to start from."""

    function: Function
    start: Tensor


def _normal(random: Random, *shape: int) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape))


def _size(random: Random, least: int, most: int) -> int:
    """Draw a whole number whose logarithm is uniform between those of the limits."""
    return round(least * (most / least) ** random.random())


def regression(random: Random) -> Loss:
    """A linear model with correlated columns that are not centred, and a robust or logistic loss."""
    n = _size(random, 3, 60)
    X = _normal(random, 6 * n + 20, n) @ (torch.eye(n) + random.random() * _normal(random, n, n) / n**0.5)
    y = X @ _normal(random, n) / n**0.5 + _normal(random, len(X))
    X = X + 3 * random.random() * _normal(random, n)
    if random.random() < 0.5:
        return Loss(lambda w: softplus(-y.sign() * (X @ w)).mean(), torch.zeros_like(X[0]))
    return Loss(lambda w: (1 + (X @ w - y).square()).sqrt().mean(), torch.zeros_like(X[0]))


def rotated_bowl(random: Random) -> Loss:
    """A bowl that is ill-conditioned along directions that are not the axes, where no weights can help."""
    n = _size(random, 2, 100)
    B = torch.logspace(0, -random.uniform(0.5, 1.7), n)[:, None] * torch.linalg.qr(_normal(random, n, n)).Q
    bend = random.random() ** 3

    def function(x: Tensor) -> Tensor:
        z = B @ x
        return (z.square() + bend * z**4).sum()

    return Loss(function, start=3 * _normal(random, n))


def curved_valley(random: Random) -> Loss:
    """Quadratic equations of uneven weight."""
    n = _size(random, 2, 12)
    B = torch.eye(n) + 0.3 * _normal(random, n, n) / n**0.5
    C = _normal(random, n, n) / n**0.5
    weights = 10 ** torch.from_numpy(random.uniform(0, 1.2, n))
    return Loss(lambda x: (weights * (B @ x + (C @ x).square() / 2)).square().sum(), _normal(random, n))


def peaks(random: Random) -> Loss:
    """The heights, places and widths of a few bells, fitted to a noisy signal."""
    count = _size(random, 1, 5)
    t = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]

    def signal(x: Tensor) -> Tensor:
        height, place, sharpness = x.reshape(3, count)
        return (-((t - place) * sharpness).square()).exp() @ height

    places = (torch.arange(count) + 0.5) / count
    true = torch.cat([1 + _normal(random, count).abs(), places, torch.full((count,), 3.0 * count)])
    y = signal(true) + 0.02 * _normal(random, len(t))
    return Loss(lambda x: (signal(x) - y).square().mean(), true * (1 + 0.1 * _normal(random, len(true))))


def denoising(random: Random) -> Loss:
    """A signal with gaps, under a penalty on its differences that spares the edges."""
    n = _size(random, 30, 200)
    strength = 10 ** random.uniform(-1, 1)
    y = _normal(random, n).cumsum(0).round() + 0.3 * _normal(random, n)
    known = torch.from_numpy(random.random(n) < random.uniform(0.2, 1))

    def function(x: Tensor) -> Tensor:
        misfit = (known * (x - y).square()).sum()
        return misfit + strength * (0.1 + x.diff().square()).sqrt().sum()

    return Loss(function, start=0 * y)


KINDS = (regression, rotated_bowl, curved_valley, peaks, denoising)


def _in_units(loss: Loss, units: Tensor) -> Loss:
    """Return the same problem in the unknowns x / units."""
    return Loss(lambda x: loss.function(x * units), start=loss.start / units)


def generate(count: int, seed: int) -> list[Loss]:
    """Return `count` losses, of the kinds in turn. Every second one has units up to four decades apart."""
    random = np.random.default_rng(seed)
    losses = []
    for index in range(count):
        loss = KINDS[index % len(KINDS)](random)
        spread = random.uniform(0.5, 4)
        decades = spread if index % 2 else 0.0
        units = 10 ** torch.from_numpy(decades * random.uniform(-0.5, 0.5, len(loss.start)))
        losses.append(_in_units(loss, units))
    return losses
