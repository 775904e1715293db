"""Putting a method together from its parts. A builder returns None if its method does not suit after all."""

from typing import Any

from nfnet.errors import InputError
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.direct.dense import DenseFactor
from nfnet.solver.direct.extra_precision import ExtraPrecision
from nfnet.solver.direct.refinement import Refinement
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import Method
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.selection.costs import FactorCost
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.minimum_norm import MinimumNorm
from nfnet.solver.wrappers.square import Square


def least_norm(inner: Any, rank: Rank | None) -> Method:
    method = MinimumNorm(inner, rank)
    return Square(method, method, method.unreached) if inner.form.square else method


def refinement(factor: Factor | None) -> Method | None:
    if factor is None:
        return None
    form: Any = factor.form
    if isinstance(form, SquareForm):
        return Square(Refinement(factor), Refinement(factor, adjoint=True))
    polished = isinstance(factor, DenseFactor) and factor.wants_extra_precision
    method = (ExtraPrecision if polished else Refinement)(factor)
    if factor.rank is not None and factor.rank.full and form.has_no_zero_column:
        return Square(method, method) if form.square else method
    return least_norm(method, factor.rank)


def affordable(traits: Traits, cost: FactorCost) -> bool:
    if traits.name == "factor" and not cost.fits():
        m, n = traits.given.shape
        raise InputError(
            f"a factor of this {m}×{n} system would take more than max_memory={traits.options.max_memory} "
            'bytes: raise it, or use preconditioner="auto"'
        )
    return cost.fits()
