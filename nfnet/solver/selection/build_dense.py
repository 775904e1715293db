"""Builders of the methods on dense factors."""

from functools import cached_property
from typing import Any

from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.algebra.scaling import equilibrate
from nfnet.solver.direct.dense import DenseFactor
from nfnet.solver.direct.dense_lu import dense_lu
from nfnet.solver.direct.extra_precision import is_worthwhile
from nfnet.solver.direct.sharded_qr import sharded_qr
from nfnet.solver.direct.stiff import StiffFactor
from nfnet.solver.interfaces.method import Method
from nfnet.solver.selection.assembly import affordable, refinement
from nfnet.solver.selection.costs import FactorCost
from nfnet.solver.selection.traits import Traits


def sharded(traits: Traits, cost: FactorCost) -> Method | None:
    return refinement(sharded_qr(traits.normal, traits.criterion)) if affordable(traits, cost) else None


class DenseBuilders:
    def __init__(self, traits: Traits) -> None:
        self.traits = traits

    @cached_property
    def _square(self) -> SquareForm | None:
        A: Any = self.traits.A
        scales = equilibrate(A) if self.traits.square else None
        return scales and SquareForm(A, *scales)

    def lu(self) -> Method | None:
        return refinement(dense_lu(self._square, self.traits.criterion)) if self._square else None

    def cholesky(self) -> Method | None:
        return self._refined(self.traits.dense_factors.cholesky())

    def qr(self) -> Method | None:
        return self._refined(self.traits.dense_factors.orthogonal())

    def stiff(self) -> Method | None:
        form = self.traits.normal
        return refinement(StiffFactor(form, self.traits.criterion)) if form.balance else None

    def _refined(self, factor: DenseFactor | None) -> Method | None:
        if factor is not None:
            factor.wants_extra_precision = is_worthwhile(factor, self.traits.criterion)
        return refinement(factor)
