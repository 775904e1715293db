"""Residual curves, as ``(steps + 1, members, 1, k)``. A vector that has finished repeats its last value."""

from typing import NamedTuple

import torch
from torch import Tensor


class Piece(NamedTuple):
    """A part of a history, without the value that it started from."""

    values: Tensor
    #: How many of the values belong to each vector. Those after them only repeat the last.
    steps: Tensor


def ordinals(curve: Tensor) -> Tensor:
    """Number a curve's values from 1, in a shape that broadcasts with the curve."""
    return torch.arange(1, len(curve) + 1, device=curve.device).reshape(-1, 1, 1, 1)


def extend(history: Tensor, length: int) -> Tensor:
    """Repeat the last values up to this length."""
    return torch.cat([history, history[-1:].expand(length - len(history), -1, -1, -1)])


def _without_pauses(history: Tensor, pieces: list[Piece]) -> Tensor:
    """Leave out the values that a vector only repeated while it waited for the others."""
    start = torch.ones_like(history[:1], dtype=torch.bool)
    is_own = torch.cat([start, *(ordinals(values) <= steps for values, steps in pieces)])
    counts = is_own.sum(0, keepdim=True)
    own_first = torch.argsort(~is_own, dim=0, stable=True)
    places = torch.minimum(ordinals(history)[: int(counts.max())], counts) - 1
    return history.gather(0, own_first.gather(0, places))


def join(first: Tensor, pieces: list[Piece], last: Tensor | None = None) -> Tensor:
    """Return the history that starts at `first` and runs through the pieces.

    If `last` is given, it replaces each vector's final value.
    """
    history = torch.cat([first[None], *(values for values, _ in pieces)])
    if first.numel() > 1 and any(bool((steps != len(values)).any()) for values, steps in pieces[:-1]):
        history = _without_pauses(history, pieces)
    if last is None:
        return history
    total = sum(steps for _, steps in pieces)
    return torch.where(ordinals(history) > total, last, history)
