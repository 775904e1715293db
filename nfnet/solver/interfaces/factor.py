"""What a factor is. It knows nothing of iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.solver.algebra.forms import BlockForm
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.rank.estimates import random_vectors
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.rank.uneven_rows import stiffness_along, stiffness_matters
from nfnet.solver.tolerances.criterion import Criterion

#: A solve for one ``(n,)`` array, or for the columns of an ``(n, k)`` array.
Solve = Callable[[np.ndarray], np.ndarray]


class Factor(ABC):
    """An inverse of a form, which is N or a square B."""

    form: BlockForm
    #: The rank that factoring showed, or None if only a probe can tell.
    rank: Rank | None = FULL_RANK
    #: This estimates the error in z from the gradient at an iterate, if the factor is reliable enough.
    uncertainty: Callable[[Tensor, Iterate], Tensor] | None = None
    _stiffness: Tensor | float | None = None

    @abstractmethod
    def solve(self, g: Tensor) -> Tensor:
        """Return N⁻¹ g, or B⁻¹ g for a square form."""

    def solve_adjoint(self, g: Tensor) -> Tensor:
        """Solve with the form's adjoint, which for the Hermitian N is the form itself."""
        return self.solve(g)

    def on_arrays(self, adjoint: bool) -> Solve | None:
        """Return `solve` or `solve_adjoint` as a function on arrays, if the factor has one."""
        return None

    def expect(self, columns: int) -> None:  # noqa: B027
        """Prepare for solves with this many vectors."""

    def correction(self, g: Tensor, iterate: Iterate, long: bool) -> tuple[Tensor, Tensor | None]:
        """Return the change in z that removes the gradient g at an iterate.

        B times that change comes with it, if the factor can give it more accurately than a product would.
        """
        return self.solve(g), None

    def stiffness(self, criterion: Criterion) -> Tensor | float:
        """Estimate the stiffness of the form; see `rank.uneven_rows`."""
        if self._stiffness is None:
            matters = stiffness_matters(self.form, criterion)
            self._stiffness = self._find_stiffness() if matters else 1.0
        return self._stiffness

    def _find_stiffness(self) -> Tensor:
        weak_direction = self.solve(random_vectors(self.form) * self.form.scale)
        return stiffness_along(self.form, weak_direction)


class ArrayFactor(Factor):
    """A factor of one matrix on the CPU, which is given as functions on arrays."""

    def __init__(self, form: BlockForm, solve: Solve, solve_adjoint: Solve | None = None) -> None:
        self.form = form
        self._solve = solve
        self._solve_adjoint = solve_adjoint or solve

    def on_arrays(self, adjoint: bool) -> Solve:
        return self._solve_adjoint if adjoint else self._solve

    def solve(self, g: Tensor) -> Tensor:
        return _on_block(self._solve, g)

    def solve_adjoint(self, g: Tensor) -> Tensor:
        return _on_block(self._solve_adjoint, g)


def _on_block(solve: Solve, g: Tensor) -> Tensor:
    return torch.from_numpy(solve(as_array(g)[0]))[None]


def between(first: np.ndarray, solve: Solve, last: np.ndarray) -> Solve:
    """Return the solve diag(last) · solve · diag(first)."""

    def scaled_solve(g: np.ndarray) -> np.ndarray:
        if g.ndim == 1:
            return last * solve(first * g)
        return last[:, None] * solve(first[:, None] * g)

    return scaled_solve
