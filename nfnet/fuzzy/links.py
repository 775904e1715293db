"""The maps from a network's score to its output."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

Link = Literal["identity", "exp", "sigmoid"]


def _finite_exp(score: Tensor) -> Tensor:
    limit = math.log(torch.finfo(score.dtype).max) - 2
    return score.clamp(-limit, limit).exp()


LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda score: score,
    "exp": _finite_exp,
    "sigmoid": torch.sigmoid,
}
