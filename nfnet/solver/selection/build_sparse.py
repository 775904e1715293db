"""Builders of the methods on sparse factors."""

from functools import cached_property
from typing import Any

from nfnet.solver.algebra.forms import Form, SquareForm
from nfnet.solver.algebra.scaling import equilibrate
from nfnet.solver.direct.refinement import Refinement
from nfnet.solver.direct.sparse_cholesky import FormedNormal, SparseCholesky, sparse_cholesky
from nfnet.solver.direct.sparse_lu import FormedSquare, is_triangular
from nfnet.solver.interfaces.method import Method
from nfnet.solver.krylov.polak_ribiere import PolakRibiere
from nfnet.solver.preconditioners.base import Identity
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.shifted_factor import ShiftedFactor
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.rank.structure import rank_by_structure
from nfnet.solver.selection.assembly import affordable, least_norm, refinement
from nfnet.solver.selection.build_steps import automatic_kind
from nfnet.solver.selection.costs import SparseCost
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.minimum_norm import MinimumNorm
from nfnet.solver.wrappers.transposed import EitherWay


class CholeskyBuilders:
    """The methods that one sparse factor of a form leads to."""

    def __init__(self, traits: Traits, form: Form) -> None:
        self.traits, self.form = traits, form

    @cached_property
    def cost(self) -> SparseCost:
        B: Any = self.form.matrix
        return SparseCost(
            FormedNormal(self.form, B), automatic_kind(self.form).cost, self.traits.options.max_memory
        )

    @cached_property
    def _factor(self) -> SparseCholesky | None:
        traits, form, criterion = self.traits, self.form, self.traits.criterion
        if not affordable(traits, self.cost):
            return None
        # The cut of single-precision data would shift a Hermitian form a long way.
        rank, whole = (
            rank_by_structure(form, criterion) if form.hermitian and criterion.single else (FULL_RANK, False)
        )
        formed: Any = self.cost.formed
        return sparse_cholesky(formed, criterion, (whole and rank.full) or traits.needs_no_probe(form))

    @property
    def _singular(self) -> SparseCholesky | None:
        factor = self._factor
        return factor if factor and factor.rank is None and not self.form.hermitian else None

    def exact(self) -> Method | None:
        return refinement(self._factor) if self._factor and self._factor.exact else None

    def on_range(self) -> Method | None:
        factor = self._singular
        if factor is None or not factor.clearly_singular or self.form.damping is not None:
            return None
        return EitherWay(self.form, lambda form: Refinement(factor.range_factor(form)), general=False)

    def plain_steps(self) -> Method | None:
        """They keep out of the null space unasked, where a factor needs a basis of it."""
        factor, traits = self._singular, self.traits
        # They stop at the data's rounding, which in single precision may leave a weak direction far off.
        if (
            factor is None
            or traits.name != "auto"
            or (traits.criterion.single and not factor.clearly_singular)
        ):
            return None
        return EitherWay(
            self.form,
            lambda form: MinimumNorm(PolakRibiere(form, Identity(form)), Rank(lacks_basis=True)),
            general=True,
        )

    def shifted(self) -> Method | None:
        factor = self._factor
        if factor is None or factor.exact:
            return None
        return least_norm(PolakRibiere(self.form, ShiftedFactor(factor)), factor.rank)


class LUBuilders:
    """For a square sparse matrix. `normal` has the order that allows any pivots."""

    def __init__(self, traits: Traits, normal: CholeskyBuilders) -> None:
        self.traits, self.normal = traits, normal

    @cached_property
    def _formed(self) -> FormedSquare | None:
        A: Any = self.traits.A
        scales = equilibrate(A)
        return scales and FormedSquare(
            SquareForm(A, *scales), A, self.traits.criterion, self.traits.memo("LU")
        )

    @cached_property
    def cost(self) -> SparseCost:
        """Of a factor with diagonal pivots if the diagonal allows one, and else of any."""
        if self._formed is None or not self._formed.firm_diagonal:
            return self.normal.cost
        return SparseCost(self._formed, Jacobi.cost, self.traits.options.max_memory)

    def substitution(self) -> Method | None:
        A: Any = self.traits.A
        return refinement(self._formed.substitution()) if is_triangular(A) and self._formed else None

    def diagonal_pivots(self) -> Method | None:
        if self._formed is None or self.cost is self.normal.cost or not affordable(self.traits, self.cost):
            return None
        return refinement(self._formed.diagonal_lu())

    def any_pivots(self) -> Method | None:
        if self._formed is None or not affordable(self.traits, self.normal.cost):
            return None
        return refinement(self._formed.pivoting_lu(self.normal.cost.formed.found_order))
