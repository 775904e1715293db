"""Residual curves, as ``(steps + 1, members, 1, k)``. A vector that has finished repeats its last value."""

import torch
from torch import Tensor


def ordinals(curve: Tensor) -> Tensor:
    return torch.arange(1, len(curve) + 1, device=curve.device).reshape(-1, 1, 1, 1)


def extend(history: Tensor, length: int) -> Tensor:
    return torch.cat([history, history[-1:].expand(length - len(history), -1, -1, -1)])


def join(first: Tensor, curves: list[tuple[Tensor, Tensor]], last: Tensor | None = None) -> Tensor:
    """Join curves, each with the steps that every vector took in it. `last` replaces the final values."""
    history = torch.cat([first[None], *(curve for curve, _ in curves)])
    if first.numel() > 1 and not all(bool((steps == len(curve)).all()) for curve, steps in curves[:-1]):
        taken = torch.cat(
            [torch.ones_like(first[None], dtype=torch.bool), *(ordinals(c) <= steps for c, steps in curves)]
        )
        counts = taken.sum(0, keepdim=True)
        places = torch.minimum(ordinals(history)[: int(counts.max())], counts) - 1
        history = history.gather(0, torch.argsort(~taken, dim=0, stable=True).gather(0, places))
    if last is None:
        return history
    return torch.where(ordinals(history) > sum(steps for _, steps in curves), last, history)
