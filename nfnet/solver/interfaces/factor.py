"""What a factor is. It knows nothing of iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch

from nfnet.operators.base import as_array
from nfnet.solver.algebra.arithmetic import Scalar, Vector
from nfnet.solver.algebra.forms import BlockForm
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.rank.estimates import random_vectors, stiffness_along, stiffness_matters
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.tolerances.criterion import Criterion

Solve = Callable[[np.ndarray], np.ndarray]


class Factor(ABC):
    """An inverse of a form: of N, or of a square B."""

    form: BlockForm
    #: What factoring showed. None if only a probe can tell.
    rank: Rank | None = FULL_RANK
    #: Whether `solve` takes lone vectors as well as blocks.
    takes_lone = False
    #: From the gradient at a state to about the error in z, if the factor can be relied on for that.
    uncertainty: Callable[[Vector, Iterate], Vector] | None = None
    _stiffness: Scalar | None = None

    @abstractmethod
    def solve(self, g: Vector) -> Vector: ...

    def solve_adjoint(self, g: Vector) -> Vector:
        return self.solve(g)  # N is Hermitian

    def expect(self, columns: int) -> None:  # noqa: B027
        """Hear how many vectors the next solves will have."""

    def correction(self, g: Vector, state: Iterate, long: bool) -> tuple[Vector, Vector | None]:
        """The change in z that removes the gradient g at a state; and B times it, if the factor has a more
        accurate way to that than the product."""
        return self.solve(g), None

    def stiffness(self, criterion: Criterion) -> Scalar:
        if self._stiffness is None:
            self._stiffness = (
                self._find_stiffness(criterion) if stiffness_matters(self.form, criterion) else 1.0
            )
        return self._stiffness

    def _find_stiffness(self, criterion: Criterion) -> Scalar:
        weak = self.solve(random_vectors(self.form) * self.form.scale)
        return stiffness_along(self.form, weak, criterion)


class ArrayFactor(Factor):
    """A factor of one matrix on the CPU, from functions of ``(n,)`` or ``(n, k)`` arrays."""

    takes_lone = True

    def __init__(self, form: BlockForm, solve: Solve, solve_adjoint: Solve | None = None) -> None:
        self.form, self._solve, self._solve_adjoint = form, solve, solve_adjoint or solve

    def solve(self, g: Vector) -> Vector:
        return _apply(self._solve, g)

    def solve_adjoint(self, g: Vector) -> Vector:
        return _apply(self._solve_adjoint, g)


def _apply(solve: Solve, g: Vector) -> Vector:
    return solve(g) if type(g) is np.ndarray else torch.from_numpy(solve(as_array(g)[0]))[None]


def between(first: np.ndarray, solve: Solve, last: np.ndarray) -> Solve:
    """diag(last) · solve · diag(first)."""
    return lambda g: last * solve(first * g) if g.ndim == 1 else last[:, None] * solve(first[:, None] * g)
