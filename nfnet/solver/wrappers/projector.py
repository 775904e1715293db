"""Learning a form's null space with a method on that form, and projecting it out of vectors."""

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import Mask, dot, larger, norm, zeros
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.rank.probe import find_rank, random_start
from nfnet.solver.rank.structure import rank_by_structure
from nfnet.solver.rank.uneven_rows import stiffness_along, stiffness_bound, stiffness_matters
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import Criterion

# If a projection removes less than this share of a right-hand side, what it removed may be mostly its own
# error, and is projected again.
_LITTLE_REMOVED = 0.05


class Inner(Protocol):
    """A method that solves N z = g where it can, and cares nothing for the least norm."""

    preconditioner: str
    weighted: bool
    #: Whether its steps stay in N's range.
    keeps_range: bool

    @property
    def factor(self) -> Factor | None:
        """The factor that it steps with, if any."""

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result: ...

    def in_range(self) -> "Inner":
        """Return the nearest method whose steps stay in N's range."""

    def undamped(self) -> "Inner":
        """Return the same method on BᴴB."""


def largest_nullity(form: Form, has_factor: bool) -> int:
    """Return the most dimensions for which a basis of the null space is worth finding.

    Each dimension costs one more solve. That is nothing for a small matrix, and little with a factor.
    Without a basis, each projection is a solve of its own, which on a Hermitian form is not even possible.
    """
    if form.size <= 256:
        return form.size
    if has_factor:
        return 24
    return 8 if form.hermitian else 2


class Projector:
    """Keeps what is known about the rank and the stiffness of a form, and finds out more when it is asked."""

    def __init__(self, form: Form, inner: Inner, rank: Rank | None) -> None:
        self.form = form
        self.inner = inner
        #: These two are None until they have been found.
        self.rank = rank
        self.stiffness: Tensor | float | None = None
        #: The part of the null space that the structure shows, once that has been looked at.
        self.structural: Rank | None = None

    @property
    def singular(self) -> bool:
        """Whether N is known to be singular without its damping."""
        return self.rank is not None and not self.rank.full

    @property
    def lacks_basis(self) -> bool:
        return self.rank is not None and self.rank.lacks_basis

    @property
    def full_rank(self) -> Mask:
        """The members whose N is known to be invertible."""
        form = self.form
        damped = False if form.damping is None else form.damping > 0
        if self.rank is None or self.rank.lacks_basis:
            return damped
        no_zero_column = form.nonzero_columns.all(-2, keepdim=True)
        return (no_zero_column & ~torch.as_tensor(self.rank.deficient)) | damped

    @cached_property
    def in_range(self) -> Inner:
        """The nearest method to `inner` that stays in N's range."""
        return self.inner.in_range()

    @cached_property
    def _undamped(self) -> Inner:
        return self.inner if self.form.damping is None else self.inner.undamped()

    @cached_property
    def _undamped_in_range(self) -> Inner:
        return self.in_range if self.form.damping is None else self._undamped.in_range()

    def with_rank(self, stop: StoppingRule, stops_on_growth: bool = False) -> StoppingRule:
        """Return the stopping rule with what is known now."""
        stiffness = 1.0 if self.stiffness is None else self.stiffness
        return stop._replace(rank=self.rank, stiffness=stiffness, stops_on_growth=stops_on_growth)

    def read_structure(self, criterion: Criterion) -> None:
        """Take the rank from the matrix's entries, if they settle it."""
        if self.structural is None:
            self.structural, is_complete = rank_by_structure(self.form.undamped, criterion)
            self.rank = self.structural if is_complete else None

    def probe(self, stop: StoppingRule, for_stiffness: bool = False) -> None:
        """Find the rank if it is unknown. A probe shows the stiffness too, and may be run for that alone."""
        criterion = stop.criterion.backward
        if self.rank is None:
            self.read_structure(criterion)
        lacks_stiffness = for_stiffness and self.stiffness is None
        if self.rank is not None and not lacks_stiffness:
            return
        factor = self.inner.factor
        if self.rank is not None and factor is not None:
            self.stiffness = factor.stiffness(criterion)
            return
        form = self.form.undamped
        relaxation = _Relaxation(self.form, self._undamped, factor, stop)
        if self.rank is None:
            widest = largest_nullity(form, has_factor=factor is not None)
            self.rank = find_rank(form, relaxation.relax, widest, criterion, self.structural)
        else:
            relaxation.relax(random_start(form, 1), criterion.for_probe(), None)
        self.stiffness = relaxation.stiffness

    def project(self, v: Tensor, stop: StoppingRule) -> tuple[Tensor, Mask]:
        """Return the part of v outside the null space, and mark the vectors for which it could not be found.

        Without a basis, that part is the z of least norm with B z = B v.
        """
        if self.rank is None:
            return v, False
        if not self.rank.lacks_basis:
            return self.rank.project(v), False

        form = self.form
        stop = self.with_rank(stop.without_tol())
        result = self._undamped_in_range.solve(RightHandSide(form.forward(v), long=True), None, stop)
        failed = result.status != Status.CONVERGED.value
        if result.may_have_drifted:
            # A true projection is at right angles to what it leaves.
            failed |= dot(result.z, v - result.z).abs() > stop.criterion.rounding**0.5 * column_squares(v)
        if form.damping is None:
            return result.z, failed
        # Damping that rounding does not swamp has kept v out of the null space well enough by itself.
        swamped = form.damping < 1e3 * stop.criterion.eps * form.diagonal.amax(-2, keepdim=True)
        return torch.where(failed, v, result.z), failed & swamped

    def project_right_hand_side(self, c: Tensor, stop: StoppingRule) -> tuple[Tensor, Mask]:
        """Do as `project` does, but more accurately.

        A projection by iteration errs by cond · eps · ‖c‖, and the solve multiplies that by cond again.
        """
        kept, unclear = self.project(c, stop)
        if not self.lacks_basis:
            return kept, unclear
        removed = norm(c - kept) / norm(c)
        doubtful = (stop.criterion.rounding < removed) & (removed < _LITTLE_REMOVED)
        if not doubtful.any():
            return kept, unclear
        regained, failed = self.project((c - kept) * doubtful, stop)
        return kept + regained * ~torch.as_tensor(failed), unclear


class _Relaxation:
    """Iterates on BᴴB z = 0 for a probe. The iterates grow rich in weak directions, which show stiffness."""

    def __init__(self, form: Form, undamped: Inner, factor: Factor | None, stop: StoppingRule) -> None:
        self.form = form
        self.undamped = undamped
        self.factor = factor
        self.budget = stop.budget
        self.criterion = stop.criterion.backward
        self.watches_stiffness = stiffness_matters(form, self.criterion)
        self.stiffness = 1.0 if factor is None else factor.stiffness(self.criterion)

    def relax(self, start: Tensor, criterion: Criterion, known: Rank | None) -> Tensor | None:
        """See `rank.probe.Relax`."""
        form = self.form.undamped
        if self.factor is not None:
            # Refinement leaves alone what lies under a factor's shift, as conjugate gradients would not.
            for _round in range(4 if self.criterion.single else 2):
                product, _ = form.product(start)
                start = start - self.factor.solve(product)
        zero = RightHandSide(zeros(start, form.shape[0]), long=True)
        stop = StoppingRule(criterion, budget=self.budget, rank=known, probe=self._watch)
        result = self.undamped.solve(zero, Start(start), stop)
        if not result.settled:
            self.stiffness = stiffness_bound(self.form)
            return None
        return result.z

    def _watch(self, z: Tensor) -> None:
        if self.watches_stiffness:
            self.stiffness = larger(stiffness_along(self.form.undamped, z), self.stiffness)
