"""What a plan is: the set-up for one matrix, and the solves that use it. Nothing in it is differentiated.

A plan applies the pseudo-inverse of the Hermitian matrix

    K = [[α I, B], [Bᴴ, -λ²/α I]],    B = A, or Aᴴ if A is wide (see `is_flipped`),

to a pair of vectors, one on each side of A. α is a power of two near A's size, or 1 if that is moderate; it
keeps both parts of the answer within range.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.solver.options import Options


@dataclass
class Answer:
    """K⁺ applied: `u` has A's height and `x` its width. The rest is as in `Outcome`."""

    u: Tensor
    x: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor
    #: Whether BᴴB + λ² is known to be invertible: for all members, or as ``(members, 1, 1)``.
    regular: Tensor | bool = True


class Plan(Protocol):
    alpha: Tensor

    @property
    def name(self) -> str: ...

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        """f has A's height and h its width; None is zero. See `Request` for the rest."""


def is_flipped(matrix: Matrix, options: Options) -> bool:
    """Without a preconditioner, the iteration on AᴴA suits a wide A too, consistent or not."""
    return matrix.shape[0] < matrix.shape[1] and options.preconditioner != "none" and not matrix.sharded


def extend_history(history: Tensor, length: int) -> Tensor:
    return torch.cat([history, history[-1:].expand(length - len(history), -1, -1, -1)])


def empty_answer(shape: tuple[int, int], f: Tensor | None, h: Tensor | None) -> Answer:
    given = next(v for v in (f, h) if v is not None)
    u, x = (given.new_zeros(len(given), size, given.shape[-1]) for size in shape)
    residual = torch.linalg.vector_norm(given, dim=-2, keepdim=True)
    return Answer(
        u,
        x,
        torch.zeros_like(residual, dtype=torch.int8),
        torch.zeros_like(residual),
        residual,
        residual[None],
    )
