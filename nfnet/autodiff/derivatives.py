"""The derivatives of s = K⁺ v, written once for every matrix and method. See `augmented` for K.

For a cotangent s̄, let s' = K⁺ s̄ = (u', x'), which is one more solve with the same set-up. Then

    v̄ = s',    Ā = -u' xᴴ - u x'ᴴ.

If A may lack full rank, each of the two solves adds a term. It is the long part of K⁺ applied to the other
solve's short part, times the part of its own right-hand side in the null space. Together these are the three
terms of Golub and Pereyra's derivative of A⁺.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from nfnet.autodiff.augmented import BlockSolution
from nfnet.operators.base import Matrix
from nfnet.solver.algebra.arithmetic import dot
from nfnet.torch_support.modes import concrete

T = TypeVar("T")
#: This returns K⁺ (f, h), itself differentiable. The flag says whether both of its parts must be right.
Solve = Callable[[Tensor | None, Tensor | None, bool], BlockSolution]


class Pair(NamedTuple):
    """A vector of K's size, by its parts on B's long and short sides."""

    r: Tensor
    z: Tensor


class Cotangents(NamedTuple):
    f: Tensor
    h: Tensor
    damp: Tensor | None
    #: There is one for each of the matrix's parameters.
    parameters: tuple[Tensor | None, ...]


class Linearization:
    """The derivatives of one solve, whose right-hand side was (f, h) and whose answer was (u, x)."""

    def __init__(
        self,
        solve: Solve,
        matrix: Matrix,
        flipped: bool,
        given: tuple[Tensor | None, Tensor | None],
        answer: tuple[Tensor, Tensor],
        alpha: Tensor,
        damp: Tensor | None,
    ) -> None:
        self.solve = solve
        self.matrix = matrix
        self.flipped = flipped
        self.answer = Pair(*self._exchanged(*answer))
        #: The right-hand side's part on the short side.
        _, self.c = self._exchanged(*given)
        self.alpha = alpha
        self.damp = damp

    def _exchanged(self, first: T, second: T) -> tuple[T, T]:
        """Turn the parts of A's height and width into those of B's long and short sides, or back."""
        return (second, first) if self.flipped else (first, second)

    def _solve(self, long: Tensor | None, short: Tensor | None, needs_both: bool = True) -> Pair:
        f, h = self._exchanged(long, short)
        solved = self.solve(f, h, needs_both)
        #: The members whose N the last solve knew to be invertible.
        self.invertible = torch.as_tensor(solved.full_rank)
        return Pair(*self._exchanged(solved.u, solved.x))

    @property
    def _has_full_rank(self) -> bool:
        return bool(concrete(self.invertible).all())

    def _null_part(self, c: Tensor, solved: Pair) -> Tensor:
        """Return the part of c in B's null space, given the solution for a right-hand side with that c."""
        _, adjoint_product = self._exchanged(self.matrix.matvec, self.matrix.rmatvec)
        rest = c - adjoint_product(solved.r)
        if self.damp is not None:
            rest = rest + self.damp / self.alpha * self.damp * solved.z
        # For an invertible N the rest is only rounding, which the condition number would amplify.
        return rest * ~self.invertible

    def backward(
        self, u_bar: Tensor | None, x_bar: Tensor | None, wants_damp: bool, wants_matrix: bool
    ) -> Cotangents:
        long_bar, short_bar = self._exchanged(u_bar, x_bar)
        adjoint = self._solve(long_bar, short_bar)
        damp_bar = None
        if wants_damp:
            assert self.damp is not None
            damp_bar = dot(2 * self.damp / self.alpha * adjoint.z, self.answer.z).sum(-1, keepdim=True)
        parameters: tuple[Tensor | None, ...] = (None,) * len(self.matrix.parameters)
        if wants_matrix:
            parameters = self._matrix_gradients(short_bar, adjoint)
        f_bar, h_bar = self._exchanged(adjoint.r, adjoint.z)
        return Cotangents(f=f_bar, h=h_bar, damp=damp_bar, parameters=parameters)

    def _matrix_gradients(self, short_bar: Tensor | None, adjoint: Pair) -> tuple[Tensor | None, ...]:
        """The gradient in B is the sum of the outer products of `longs` and `shorts`."""
        answer = self.answer
        longs = [-adjoint.r, -answer.r]
        shorts = [answer.z, adjoint.z]
        for c, own, other in ((short_bar, adjoint, answer), (self.c, answer, adjoint)):
            if c is not None and not self._has_full_rank:
                # Only a higher derivative would need the z of this solve.
                longs.append(self._solve(None, other.z, needs_both=torch.is_grad_enabled()).r)
                shorts.append(self._null_part(c, own))
        left, right = self._exchanged(torch.cat(longs, -1), torch.cat(shorts, -1))
        return self.matrix.gradients(left, right)

    def forward(
        self, df: Tensor | None, dh: Tensor | None, d_damp: Tensor | None, tangents: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        """Return the tangents of u and x, which are K⁺ (dv - dK s) for full rank."""
        answer = self.answer
        long, short = self._exchanged(df, dh)
        long = torch.zeros_like(answer.r) if long is None else long
        short = torch.zeros_like(answer.z) if short is None else short
        if d_damp is not None:
            assert self.damp is not None
            short = short + 2 * self.damp / self.alpha * d_damp * answer.z
        if all(tangent is None for tangent in tangents):
            return self._exchanged(*self._solve(long, short))

        dA = self.matrix.tangent(tangents)
        dB, dB_adjoint = self._exchanged(dA.matvec, dA.rmatvec)
        r, z = self._solve(long - dB(answer.z), short - dB_adjoint(answer.r))
        if self._has_full_rank:
            return self._exchanged(r, z)
        # The null space turns as B changes, and z turns with it to keep the least norm.
        turned = dB_adjoint(self._solve(None, answer.z).r)
        z = z + self._null_part(turned, self._solve(None, turned))
        if self.c is not None:
            now_reached = self._solve(dB(self._null_part(self.c, answer)), None).z
            more = self._solve(None, now_reached)
            r = r + more.r
            z = z + more.z
        return self._exchanged(r, z)
