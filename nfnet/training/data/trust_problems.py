"""Generated regressions with known bad equations, to train trust rules on."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

#: These are numbers of rows and columns. Small systems teach caution, since their noise level is itself
#: uncertain.
SHAPES = ((200, 5), (100, 3), (30, 3), (200, 6), (60, 6), (300, 16), (150, 2), (24, 5))
KINDS = ("clean", "heavy tails", "scattered", "one-sided", "cluster", "far rows")
#: Each of the kinds is drawn with this probability.
_CHANCES = (0.26, 0.04, 0.2, 0.2, 0.22, 0.08)


class Problems(NamedTuple):
    """A batch of regressions. The true x is zero and the noise has unit variance, as trust needs neither."""

    A: Tensor  # (members, m, n)
    b: Tensor  # (members, m, 1)
    good: Tensor  # (members, m, 1)


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _design(random: np.random.Generator, m: int, n: int) -> np.ndarray:
    """Draw A. Half are normal, and most others have good rows of high leverage, which rules must keep."""
    A = random.standard_normal((m, n))
    kind = random.random()
    if kind < 0.1:
        A = random.uniform(-1.7, 1.7, (m, n))
    elif kind < 0.2:
        A = random.standard_t(3, (m, n))
    elif kind < 0.28:
        A = np.exp(A) / 2
    elif kind < 0.35:  # The last column marks a rare category.
        A[:, -1] = np.arange(m) >= m - int(_log_uniform(random, 1, 0.4 * m))
    elif kind < 0.4:  # A group of rows lies apart from the rest.
        count = max(1, int(m * random.uniform(0, 0.2)))
        A[-count:] += _log_uniform(random, 3, 30) * _unit_vector(random, n)
    elif kind < 0.5:  # A few rows are in much larger units.
        count = max(1, int(m * random.uniform(0, 0.06)))
        A[-count:] *= _log_uniform(random, 3, 1e4)
    return A


def _unit_vector(random: np.random.Generator, n: int) -> np.ndarray:
    direction = random.standard_normal(n)
    return direction / np.linalg.norm(direction)


def _problem(random: np.random.Generator, m: int, n: int) -> Problems:
    """Draw a batch of one problem. Its bad equations, if it has any, are the first `count`."""
    A = _design(random, m, n)
    b = random.standard_normal(m)
    good = np.ones(m, dtype=bool)
    kind = random.choice(KINDS, p=_CHANCES)
    count = max(1, int((m - n) * random.triangular(0, 0.33, 0.36)))
    size = _log_uniform(random, 4, 8) if random.random() < 0.7 else _log_uniform(random, 8, 1000)
    good[:count] = kind in ("clean", "heavy tails")
    if kind == "heavy tails":
        b = random.standard_t(random.uniform(1.5, 5), m)
    elif kind == "scattered":
        is_normal = random.random() < 0.25
        errors = random.standard_normal(count) if is_normal else random.choice([-1, 1], count)
        b[:count] += size * errors
    elif kind == "one-sided":
        b[:count] += size * (1 + random.choice([0, 0, 0.3, 1]) * random.exponential(size=count))
    elif kind == "cluster":
        spread = _log_uniform(random, 0.05, 1.5)
        centre = _log_uniform(random, 2, 40) * _unit_vector(random, n)
        A[:count] = centre + spread * random.standard_normal((count, n))
        b[:count] = size + random.choice([spread, 1.0]) * b[:count]
    elif kind == "far rows":
        reach = _log_uniform(random, 3, 100 if random.random() < 0.7 else 1e5)
        A[:count] = reach * random.standard_normal((count, n))
        b[:count] += A[:count] @ _unit_vector(random, n) * _log_uniform(random, 0.5, 10)
    if random.random() < 0.5:  # Half of the problems have an intercept.
        A[:, 0] = 1
    return Problems(
        A=torch.from_numpy(A[None]),
        b=torch.from_numpy(b[None, :, None]),
        good=torch.from_numpy(good[None, :, None]),
    )


def generate(random: np.random.Generator, members: int, m: int, n: int) -> Problems:
    """Draw a batch of m×n problems."""
    problems = [_problem(random, m, n) for _ in range(members)]
    return Problems(
        A=torch.cat([problem.A for problem in problems]),
        b=torch.cat([problem.b for problem in problems]),
        good=torch.cat([problem.good for problem in problems]),
    )
