"""The methods for a sharded matrix: the iteration on AᴴA, and a factor if A is narrow."""

from collections.abc import Iterator

import torch

from nfnet.errors import InputError
from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.solver.choice import Choice
from nfnet.solver.dense_factor import DenseFactor, dense_factor
from nfnet.solver.iterative import Iterative
from nfnet.solver.methods import Method
from nfnet.solver.null_space import NullSpace
from nfnet.solver.preconditioners import Identity

# Rough costs in nanoseconds. Only their ratios matter, and no clock may be read, since ranks must agree.
_EXCHANGE, _BYTE, _ENTRY, _FLOP = 5e5, 1.0, 1.0, 0.05
_FEW_STEPS = 40


class ShardedChoice(Choice):
    B: ShardedMatrix
    _spent = 0

    @property
    def _triangle_heights(self) -> list[int]:
        return [min(height, self.B.shape[1]) for height in self.B.heights]

    def _factor_bytes(self) -> int:
        B, n = self.B, self.B.shape[1]
        return (
            B.members * B.dtype.itemsize * n * (3 * max(B.heights) + 4 * sum(self._triangle_heights) + 3 * n)
        )

    def _factor_in_steps(self) -> float:
        """The cost of a factor, in steps of the iteration."""
        B, n, stacked = self.B, self.B.shape[1], sum(self._triangle_heights)
        row = 2 * _BYTE * B.members * B.dtype.itemsize * n
        work = 4 * _FLOP * B.members * n * n * (max(B.heights) + stacked + n)
        return (work + row * stacked) / (_EXCHANGE + row + _ENTRY * B.load)

    def _factor_is_due(self, steps: int, remaining: float) -> bool:
        self._spent += steps
        return max(self._spent, min(remaining, 8 * self._spent)) >= self._factor_in_steps()

    def methods(self) -> Iterator[Method]:
        name, normal, (m, n) = self.options.preconditioner, self.general, self.B.shape
        may_factor = name in ("auto", "factor") and self._factor_bytes() <= self.options.max_memory
        if name == "factor" and not may_factor:
            raise InputError(
                f"a factor of this sharded {m}×{n} system would take {self._factor_bytes()} bytes on a rank, "
                f'more than max_memory={self.options.max_memory}: raise it, or use preconditioner="auto"'
            )
        if name != "factor" and not (may_factor and self._factor_in_steps() <= _FEW_STEPS):
            regular = self._regular(normal)
            # Scaling the unknowns of a wide A would take a second iteration to get back to the least norm.
            plain = name == "auto" and m < n and not regular
            yield Iterative(
                normal,
                Identity() if plain else self._preconditioner(normal),
                NullSpace() if regular else None,
                self._factor_is_due if may_factor else None,
            )
        if may_factor:
            yield self._factor()

    def _factor(self) -> Method:
        """Tall-skinny QR: the ranks' triangles, stacked, have the singular values and the null space of A."""
        B, heights = self.B, self._triangle_heights
        own = slice(sum(heights[: B.peers.rank]), sum(heights[: B.peers.rank + 1]))
        Q, triangle = torch.linalg.qr(B.local.dense())
        stack = triangle.new_zeros(B.members, sum(heights), B.shape[1])
        stack[:, own] = triangle
        method = dense_factor(self.general, Dense(B.peers.reduce_(stack)), self.criterion)
        factor = method.preconditioner
        assert isinstance(factor, DenseFactor)
        orthonormal = None if factor.orthonormal is None else Q @ factor.orthonormal[:, own]
        return Iterative(self.general, DenseFactor(factor.root, orthonormal, False), method.null_space)
