"""What a method is, and what it is given. Nothing in a method is differentiated.

Every method finds the pair (r, z) of least norm for a right-hand side on one of B's two sides:

    b on the long side:     r + B z = b  and  Bᴴ r = λ² z,    so z is the least-squares solution for B;
    c on the short side:    r = B z  and  Bᴴ r + λ² z = c,    so r is the minimum-norm solution for Bᴴ.

These are the two halves of Björck's augmented system. See `algebra.products` for B.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from nfnet.solver.interfaces.result import Iterate, Result, Start
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.tolerances.criterion import Criterion


class RightHandSide(NamedTuple):
    v: Tensor
    #: True if v is b, and False if it is c.
    long: bool
    #: Whether both r and z must be right. Otherwise only z must be right for b, and only r for c.
    needs_both: bool = False
    #: Whether z may be returned as zero for c, if B is square and invertible. That saves a second solve.
    may_omit_z: bool = True


@dataclass
class Budget:
    """The steps that a method may take before the next candidate becomes the cheaper way on."""

    #: This says that it has, given the steps so far and a forecast of those that remain.
    is_exceeded: Callable[[int, float], bool]
    #: The number of steps after which it is first asked.
    first_check: int
    spent: int = 0
    exhausted: bool = False

    def charge(self, steps: int, remaining: float) -> None:
        self.spent += steps
        self.exhausted = self.is_exceeded(self.spent, remaining)


class StoppingRule(NamedTuple):
    """When a method stops, and what its test needs to know about the matrix."""

    criterion: Criterion
    max_iter: int | None = None
    budget: Budget | None = None
    #: The rank, if it is known.
    rank: Rank | None = None
    #: See `rank.uneven_rows`.
    stiffness: Tensor | float = 1.0
    #: See `Factor.uncertainty`.
    uncertainty: Callable[[Tensor, Iterate], Tensor] | None = None
    #: Whether to stop if the gradient grows, as it does when N z = g has no solution.
    stops_on_growth: bool = False
    #: This makes the solve a probe of the rank. The function is shown each iterate that is measured.
    probe: Callable[[Tensor], None] | None = None

    def after(self, earlier: Result) -> "StoppingRule":
        """Return the same rule, with only the steps that an earlier attempt has left."""
        if self.max_iter is None:
            return self
        return self._replace(max_iter=max(0, self.max_iter - int(earlier.steps.max())))

    def without_tol(self) -> "StoppingRule":
        return self._replace(criterion=self.criterion.backward)

    @property
    def exhausted(self) -> bool:
        """Whether the budget is used up."""
        return self.budget is not None and self.budget.exhausted


class Method(ABC):
    """A way to solve one system, together with its set-up."""

    #: The public name of what preconditions it.
    preconditioner = "factor"
    #: Whether rules weight its steps.
    weighted = False

    @abstractmethod
    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result | None:
        """Solve for this right-hand side, or return None if the method is not for its kind.

        A method that fails returns its best iterate, with a status that says why.
        """


class CompleteMethod(Method):
    """A method that declines no right-hand side."""

    @abstractmethod
    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result: ...
