"""The maps from a network's score to its output."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from nfnet.errors import InputError

Link = Literal["identity", "exp", "sigmoid"]

# A sigmoid never reaches 0 or 1, so a rule that asks for either comes this close to it.
_SIGMOID_MARGIN = 1e-6


def _finite_exp(score: Tensor) -> Tensor:
    """Return exp(score), kept a factor of e² away from overflow."""
    limit = math.log(torch.finfo(score.dtype).max) - 2
    return score.clamp(-limit, limit).exp()


LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda score: score,
    "exp": _finite_exp,
    "sigmoid": torch.sigmoid,
}


def score_for(value: float, link: str) -> float:
    """Invert a link: return the score that it maps to `value`."""
    if link == "exp":
        if value <= 0:
            raise InputError(f"the exp link cannot give {value:g}; use a positive value")
        return math.log(value)
    if link == "sigmoid":
        if not 0 <= value <= 1:
            raise InputError(f"the sigmoid link cannot give {value:g}; use a value from 0 to 1")
        if value == 0:
            value = _SIGMOID_MARGIN
        elif value == 1:
            value = 1 - _SIGMOID_MARGIN
        return math.log(value) - math.log1p(-value)
    return value
