"""Seeded random vectors with which to probe a matrix. They leave the user's random state alone."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

#: This many random numbers are drawn once and kept, since seeding a generator would show in a small solve.
_KEPT_NUMBERS = 2**14
#: This part of every seed keeps the probes unrelated to data that a user has drawn with a small seed.
_OWN_SEED = 0x6E666E


def _draw(count: int, dtype: torch.dtype, seed: int) -> Tensor:
    random = np.random.default_rng([_OWN_SEED, seed])
    if dtype.is_complex:
        numbers = random.standard_normal(2 * count).view(complex) * 0.5**0.5
    else:
        numbers = random.standard_normal(count)
    return torch.from_numpy(numbers).to(dtype)


@cache
def _kept(dtype: torch.dtype, seed: int) -> Tensor:
    return _draw(_KEPT_NUMBERS, dtype, seed)


def _at_least(count: int, dtype: torch.dtype, seed: int) -> Tensor:
    """Return `count` or more numbers of the seed's sequence. The caller must copy those that it uses."""
    return _kept(dtype, seed) if count <= _KEPT_NUMBERS else _draw(count, dtype, seed)


def seeded_normal(shape: Sequence[int], dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Return standard normal numbers, which are the same in every call and on every device."""
    count = math.prod(shape)
    return _at_least(count, dtype, seed)[:count].reshape(shape).to(device, copy=True)


def probe_array(count: int, dtype: torch.dtype, seed: int = 0) -> np.ndarray:
    """Return the numbers of `seeded_normal` as a NumPy vector."""
    return _at_least(count, dtype, seed).numpy()[:count].copy()
