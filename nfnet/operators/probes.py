"""Seeded random vectors, with which a matrix is probed."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

_KEPT_PROBES = 2**14  # random numbers; drawing them anew would be a good part of a small solve


@cache
def _drawn(count: int, dtype: torch.dtype, seed: int) -> Tensor:
    pairs = np.random.default_rng([0x6E666E, seed]).standard_normal(count * (2 if dtype.is_complex else 1))
    return torch.from_numpy(pairs.view(complex) * 0.5**0.5 if dtype.is_complex else pairs).to(dtype)


def _probes(count: int, dtype: torch.dtype, seed: int) -> Tensor:
    return (
        _drawn(_KEPT_PROBES, dtype, seed) if count <= _KEPT_PROBES else _drawn.__wrapped__(count, dtype, seed)
    )


def seeded_normal(shape: Sequence[int], dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Reproducible probe vectors that leave the user's random state alone."""
    count = math.prod(shape)
    return _probes(count, dtype, seed)[:count].reshape(shape).to(device, copy=True)


def probe_array(count: int, dtype: torch.dtype, seed: int = 0) -> np.ndarray:
    """The same numbers as an array."""
    return _probes(count, dtype, seed).numpy()[:count].copy()
