"""The maps from a network's score to its output."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from nfnet.errors import InputError

Link = Literal["identity", "exp", "sigmoid"]


def _finite_exp(score: Tensor) -> Tensor:
    limit = math.log(torch.finfo(score.dtype).max) - 2
    return score.clamp(-limit, limit).exp()


LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda score: score,
    "exp": _finite_exp,
    "sigmoid": torch.sigmoid,
}


def score_for(value: float, link: str) -> float:
    """The score that gives `value`. A sigmoid never reaches 0 or 1, so those come within 1e-6."""
    if link == "exp":
        if value <= 0:
            raise InputError(f"the exp link cannot give {value:g}; use a positive value")
        return math.log(value)
    if link == "sigmoid":
        if not 0 <= value <= 1:
            raise InputError(f"the sigmoid link cannot give {value:g}; use a value from 0 to 1")
        value = {0.0: 1e-6, 1.0: 1 - 1e-6}.get(value, value)
        return math.log(value) - math.log1p(-value)
    return value
