"""The sparse factors that a matrix may get: what each would cost, and the factor once it is asked for."""

from functools import cached_property
from typing import Any

from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form, SquareForm
from nfnet.solver.algebra.scaling import equilibrate
from nfnet.solver.direct.formed_normal import FormedNormal
from nfnet.solver.direct.sparse_cholesky import SparseCholesky, sparse_cholesky
from nfnet.solver.direct.sparse_lu import FormedSquare, is_triangular
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.rank.structure import rank_by_structure
from nfnet.solver.selection.costs import SparseCost
from nfnet.solver.selection.preconditioners import strongest_automatic
from nfnet.solver.tolerances.criterion import Criterion


class CholeskyPlan:
    """The Cholesky factor of a form. `full_rank` says that the form is known to be invertible."""

    def __init__(self, form: Form, criterion: Criterion, max_memory: int, full_rank: bool) -> None:
        assert isinstance(form.matrix, Sparse)
        self.form = form
        self.criterion = criterion
        self.full_rank = full_rank
        self.formed = FormedNormal(form, form.matrix)
        self.cost = SparseCost(self.formed, strongest_automatic(form).cost, max_memory)

    @cached_property
    def factor(self) -> SparseCholesky | None:
        """The factor, or None if it does not fit in memory or the form is not positive semidefinite."""
        if not self.cost.fits():
            return None
        full_rank = self.full_rank
        if self.form.hermitian and self.criterion.single and not full_rank:
            # The cut of single-precision data would shift a Hermitian form a long way.
            structural = rank_by_structure(self.form, self.criterion)
            full_rank = structural.is_complete and structural.rank.full
        return sparse_cholesky(self.formed, self.criterion, full_rank)


class LUPlan:
    """The LU factors of a square A. Each is None if it does not apply or fit, or if A looks singular.

    The order for the Cholesky factor of AᴴA allows any exchange of rows, so that `normal` plan also gives the
    order and the cost of LU with pivoting.
    """

    def __init__(
        self, A: Sparse, criterion: Criterion, max_memory: int, memo: dict[str, Any], normal: CholeskyPlan
    ) -> None:
        self.A = A
        self.criterion = criterion
        self.max_memory = max_memory
        self.memo = memo
        self.normal = normal

    @cached_property
    def _formed(self) -> FormedSquare | None:
        factors = equilibrate(self.A)
        if factors is None:
            return None
        return FormedSquare(SquareForm(self.A, *factors), self.A, self.criterion, self.memo)

    @cached_property
    def cost(self) -> SparseCost:
        """The cost with diagonal pivots if the diagonal allows them, and else with pivoting."""
        if self._formed is None or not self._formed.has_diagonal_pivots:
            return self.normal.cost
        return SparseCost(self._formed, Jacobi.cost, self.max_memory)

    @cached_property
    def substitution(self) -> Factor | None:
        if not is_triangular(self.A) or self._formed is None:
            return None
        return self._formed.substitution()

    @cached_property
    def with_diagonal_pivots(self) -> Factor | None:
        if self._formed is None or not self._formed.has_diagonal_pivots or not self.cost.fits():
            return None
        return self._formed.diagonal_lu()

    @cached_property
    def with_pivoting(self) -> Factor | None:
        if self._formed is None or not self.normal.cost.fits():
            return None
        return self._formed.pivoting_lu(self.normal.formed.found_order)
