"""What selection may ask about a system. Each answer is worked out when it is first asked for, and kept.

Some answers take a factorization, since only that shows whether a factor is safe. The builders then reuse it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from nfnet.operators.base import Matrix, Stored, as_array
from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form, SquareForm
from nfnet.solver.algebra.scaling import equilibrate, extremes
from nfnet.solver.direct.dense import DenseFactors
from nfnet.solver.direct.dense_lu import dense_lu
from nfnet.solver.direct.small import SmallSystem, small_system
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import CompleteMethod
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.rank.estimates import damping_fixes_rank
from nfnet.solver.selection.costs import DenseCost, FactorCost, ShardedCost
from nfnet.solver.selection.sparse_factors import CholeskyPlan, LUPlan
from nfnet.solver.selection.working import WorkingSystem
from nfnet.torch_support.lazy import cached_property


class Traits(WorkingSystem):
    """`solver_for` is the class `Solver`, for the methods that hand a derived system to a new selection."""

    def __init__(
        self,
        matrix: Matrix,
        damp: Tensor | None,
        settings: Settings,
        batch: tuple[int, ...],
        solver_for: Callable[..., CompleteMethod],
        nested: bool = False,
    ) -> None:
        super().__init__(matrix, damp, settings, batch, nested)
        self.solver_for = solver_for

    def derived(self, matrix: Matrix, **changes: Any) -> CompleteMethod:
        """Return a solver for a matrix that is made from the scaled A, with these changes to the settings."""
        settings = replace(self.settings, precision=self.criterion.data, shortcut=False, **changes)
        damp = None if self.scaled_damp is None else self.scaled_damp.to(matrix.device)
        return self.solver_for(matrix, damp, settings, self.batch, nested=True)

    # The matrix itself.

    @property
    def square(self) -> bool:
        """Whether methods can work on A itself, in place of the normal equations."""
        m, n = self.given.shape
        return m == n and self.scaled_damp is None and not self.given.sharded

    @property
    def assumed_definite(self) -> bool:
        return self.square and self.settings.assume == "positive_definite"

    @cached_property
    def looks_definite(self) -> bool:
        """Whether A is said to be positive definite, or is Hermitian with a positive diagonal."""
        return self.assumed_definite or (self.square and self.A.looks_definite(self.criterion.rounding))

    @property
    def sparse(self) -> Sparse:
        """A, where it is known to be sparse."""
        assert isinstance(self.A, Sparse)
        return self.A

    @cached_property
    def symmetric(self) -> bool:
        """Whether a square, sparse A on the CPU that has no empty row is Hermitian."""
        A = self.sparse
        return self.looks_definite or A.is_hermitian_when_scaled(
            A.line_sums.row_sizes**-0.5, self.criterion.rounding
        )

    @cached_property
    def negation(self) -> Matrix:
        """-A."""
        A = self.A
        if isinstance(A, Stored):
            return A.with_values(-A.values)
        return A.scaled(-A.parameters[0].new_ones(1, 1, 1))

    @cached_property
    def equations(self) -> Form:
        """A form on A's own rows, even where the methods work on Aᴴ."""
        return Form(self.A) if self.flipped else self.normal

    @cached_property
    def row_extremes(self) -> tuple[Tensor | float, Tensor | float]:
        """The sizes of A's lightest row that is not empty, and of its heaviest."""
        if not self.A.sharded:
            return extremes(self.A.row_sizes)
        # The form has exchanged them with the other processes already, and kept them if they differ much.
        balance = self.normal.balance
        return (1.0, 1.0) if balance is None else (balance.lightest, balance.heaviest)

    def has_full_rank(self, form: Form) -> bool:
        """Whether an assumption or the damping gives a form full rank, so that it needs no probe."""
        m, n = form.matrix.shape
        return (self.settings.assume is not None and m >= n) or damping_fixes_rank(form)

    # Its dense factors.

    @cached_property
    def small_system(self) -> SmallSystem | None:
        assert isinstance(self.given, Dense)
        damp = None if self.damp is None else self.damp.item()
        return small_system(as_array(self.given.values)[0], damp, self.criterion)

    @cached_property
    def dense_cost(self) -> FactorCost:
        if isinstance(self.A, ShardedMatrix):
            return ShardedCost(self.A, self.settings.max_memory)
        return DenseCost(self.normal.matrix, self.settings.max_memory)

    @cached_property
    def dense_lu(self) -> Factor | None:
        """The LU factor of a square A, or None if A is singular or nearly so."""
        assert isinstance(self.A, Dense)
        factors = equilibrate(self.A)
        return None if factors is None else dense_lu(SquareForm(self.A, *factors), self.criterion)

    @cached_property
    def dense_factors(self) -> DenseFactors:
        """The Cholesky and QR factors of N."""
        assert isinstance(self.normal.matrix, Dense)
        return DenseFactors(self.normal, self.normal.matrix, self.criterion)

    # Its sparse factors.

    def _cholesky_plan(self, form: Form) -> CholeskyPlan:
        return CholeskyPlan(form, self.criterion, self.settings.max_memory, self.has_full_rank(form))

    @cached_property
    def cholesky_of_A(self) -> CholeskyPlan:
        return self._cholesky_plan(self.hermitian)

    @cached_property
    def cholesky_of_N(self) -> CholeskyPlan:
        return self._cholesky_plan(self.normal)

    @cached_property
    def sparse_lu(self) -> LUPlan:
        # LU is asked about only once any Cholesky factor of A has failed, so that one can be freed.
        vars(self).pop("cholesky_of_A", None)
        return LUPlan(
            self.sparse, self.criterion, self.settings.max_memory, self.memo("LU"), self.cholesky_of_N
        )
