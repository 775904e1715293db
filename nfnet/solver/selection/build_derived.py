"""Builders of the methods that solve a derived system: a part of a batch, a copy, or A with even rows."""

from dataclasses import replace

import torch

from nfnet.operators.dense import Dense, Widened
from nfnet.operators.sparse import Sparse
from nfnet.solver.direct.small import small_system
from nfnet.solver.direct.small_batch import SmallBatch
from nfnet.solver.interfaces.method import Method
from nfnet.solver.preconditioners.base import Identity
from nfnet.solver.selection.assembly import affordable
from nfnet.solver.selection.costs import FactorCost, dense_bytes
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.equilibrated import Equilibrated
from nfnet.solver.wrappers.members import EachMember
from nfnet.solver.wrappers.moved import OnCPU
from nfnet.solver.wrappers.negated import Negated
from nfnet.torch_support.modes import has_double

_LARGEST_FALLBACK = 4000  # unknowns of a sparse matrix that is made dense as the last resort


def each_member(traits: Traits) -> Method:
    matrix, damp = traits.given, traits.damp
    assert isinstance(matrix, Sparse)
    traits.check()
    return EachMember(
        [
            traits.solver_for(matrix.member(i), None if damp is None else damp[i : i + 1], traits.options, ())
            for i in range(matrix.members)
        ]
    )


def small(traits: Traits) -> Method:
    matrix, damp = traits.given, traits.damp
    assert isinstance(matrix, Dense)

    def general(members: torch.Tensor | slice = slice(None)) -> Method:
        traits.check()
        options = replace(traits.options, shortcut=False)
        return traits.solver_for(
            Dense(matrix.values[members]), None if damp is None else damp[members], options, ()
        )

    if matrix.members > 1:
        return SmallBatch(matrix, damp, traits.criterion, general)
    return small_system(matrix, damp, traits.criterion, general) or general()


def formed(traits: Traits, cost: FactorCost | None = None) -> Method | None:
    """The dense factors, for a matrix that is not dense. Without a `cost` they are the last resort."""
    A = traits.A
    if cost is not None and not affordable(traits, cost):
        return None
    if min(A.shape) > _LARGEST_FALLBACK and cost is None or dense_bytes(A) > traits.options.max_memory:
        return None
    return traits.derived(Dense(A.dense()), preconditioner="factor")


def negated(traits: Traits) -> Method:
    return Negated(traits.derived(traits.negation))


def widened(traits: Traits) -> Method | None:
    """Steps in double precision, for a large dense matrix on which single was not enough."""
    A = traits.A
    if not (isinstance(A, Dense) and traits.could_widen):
        return None
    return None if NAMED.get(traits.name, Identity).needs_entries else traits.derived(Widened(A.values))


def factored_in_double(traits: Traits) -> Method | None:
    """Factors in double precision, for a dense matrix on a device where Cholesky in single is not safe.

    On the CPU such a matrix is factored in double precision from the start.
    """
    A = traits.A
    if A.device.type == "cpu" or traits.criterion.eps < 1e-10 or not isinstance(A, Dense):
        return None
    if has_double(A.device):
        return traits.derived(A.to(torch.promote_types(A.dtype, torch.float64)), preconditioner="factor")
    return OnCPU(traits.derived(Dense(A.values.cpu()), preconditioner="factor"))


class EvenRows:
    """One method, which has several places in the order and takes the first that suits."""

    def __init__(self, traits: Traits) -> None:
        self.traits, self.placed = traits, False

    def at_last(self) -> Method | None:
        traits = self.traits
        if self.placed or not traits.may_equilibrate:
            return None
        self.placed, form = True, traits.equations
        assert form.balance is not None
        assume = traits.options.assume and "full_rank"
        inner = traits.derived(traits.A.scaled(form.balance.rows), assume=assume, equilibrate=False)
        return Equilibrated(form, inner, traits.flipped)

    def if_wild(self) -> Method | None:
        return self.at_last() if self.traits.wild else None

    def if_light_rows_matter(self) -> Method | None:
        return self.at_last() if self.traits.light_rows_matter else None

    def before_steps(self, cost: FactorCost | None = None) -> Method | None:
        traits = self.traits
        stepping = cost is None or not (traits.name == "factor" or cost.at_once())
        return self.if_light_rows_matter() if stepping else None
