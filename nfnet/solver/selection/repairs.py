"""The repairs for uneven rows, which wrap whatever table a matrix has got.

If A x = b has a solution, scaling its rows to one size changes nothing, and cures the unevenness. If it has
none, the sizes are weights that must be kept, and only the factor of Peters and Wilkinson can keep extreme
ones.
"""

import torch

from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import anywhere
from nfnet.solver.algebra.balance import VERY_UNEVEN, Balance
from nfnet.solver.direct.stiff import StiffFactor
from nfnet.solver.interfaces.method import CompleteMethod, Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection import builders, conditions
from nfnet.solver.selection.candidate import Candidate, Table
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.equilibrated import Equilibrated
from nfnet.solver.wrappers.zero import Zero


def with_repairs(traits: Traits, table: Table) -> Table:
    """Add the methods for uneven rows to a table."""
    if squares_underflow(traits):
        return FOR_UNDERFLOW
    place = _place_of_equilibration(traits, table)
    return (*table[:place], EQUILIBRATED, *table[place:], PETERS_WILKINSON)


def _place_of_equilibration(traits: Traits, table: Table) -> int:
    """Equilibrating comes last, unless the rows are so uneven that an earlier method would be misled."""
    if not has_very_uneven_rows(traits):
        return len(table)
    if light_rows_matter(traits):
        first = next((candidate for candidate in table if candidate.suits(traits)), None)
        if first is not None and first.needs_even_rows:
            return 0
    return next((place for place, candidate in enumerate(table) if candidate.for_singular), len(table))


def _balance(traits: Traits) -> Balance:
    """Return the balance of rows that are known to be uneven."""
    balance = traits.equations.balance
    assert balance is not None
    return balance


def has_very_uneven_rows(traits: Traits) -> bool:
    lightest, heaviest = traits.row_extremes
    return anywhere(heaviest > VERY_UNEVEN * lightest)


def light_rows_matter(traits: Traits) -> bool:
    """Whether there are too few heavy rows to fix x, so that steps on AᴴA could not succeed."""
    m, n = traits.given.shape
    # A tall system probably has no solution, so equilibrating it would only use up the user's steps.
    has_few_steps = m > n and traits.settings.max_iter is not None
    if traits.flipped or has_few_steps or not has_very_uneven_rows(traits):
        return False
    balance = _balance(traits)
    heavy_rows = (balance.rows * balance.heaviest <= VERY_UNEVEN).sum(-2, keepdim=True)
    return bool((traits.A.total(heavy_rows) < min(m, n)).any())


def has_enough_heavy_rows(traits: Traits) -> bool:
    """Whether the rows are even, or the heavy ones alone fix x."""
    return not light_rows_matter(traits)


def squares_underflow(traits: Traits) -> bool:
    """Whether rows that matter are so light that the squares of their residuals underflow."""
    m, n = traits.A.shape
    limits = torch.finfo(traits.A.dtype)
    floor = limits.tiny**0.5 / limits.eps
    lightest, _ = traits.row_extremes
    if not anywhere(lightest < floor):
        return False
    damp = traits.scaled_damp
    if damp is not None and bool((damp >= floor).all()):
        return False  # The damping outweighs those rows.
    if m <= n:
        return True
    # In a tall A they matter only if some unknown has no other rows.
    return bool(((_balance(traits).columns > 0) & (traits.normal.squared_norms < floor**2)).any())


def _may_equilibrate(traits: Traits) -> bool:
    """Damping and a user's preconditioner both depend on the sizes of the rows."""
    settings = traits.settings
    if traits.scaled_damp is not None or callable(settings.preconditioner) or not settings.equilibrate:
        return False
    return traits.equations.balance is not None


def _equilibrated(traits: Traits) -> Method:
    # Scaling the rows keeps the rank, but spoils a symmetry.
    assume = None if traits.settings.assume is None else "full_rank"
    inner = traits.derived(traits.A.scaled(_balance(traits).rows), assume=assume, equilibrate=False)
    return Equilibrated(traits.equations, inner, traits.flipped)


def _is_dense_and_uneven(traits: Traits) -> bool:
    return traits.may_factor and isinstance(traits.A, Dense) and traits.normal.balance is not None


EQUILIBRATED = Candidate(
    "equilibrated rows",
    when=[_may_equilibrate],
    build=_equilibrated,
    unless_after=Status.NOT_POSITIVE_DEFINITE,
    partial=True,
)
PETERS_WILKINSON = Candidate(
    "Peters-Wilkinson LU",
    when=[_is_dense_and_uneven, conditions.may_factor_densely],
    build=lambda traits: builders.refined(StiffFactor(traits.normal, traits.criterion)),
)
#: Rows whose squares underflow can only be scaled up, or taken into double precision.
FOR_UNDERFLOW = (
    EQUILIBRATED,
    Candidate(
        "formed",
        when=[lambda traits: traits.may_factor, conditions.is_large_and_single, conditions.fits_as_dense],
        build=builders.as_dense,
    ),
    Candidate("no method", when=[], build=lambda traits: Zero(traits.normal.shape, Status.ROWS_TOO_UNEVEN)),
)


class UnevenRows(CompleteMethod):
    """Corrects the results that `inner` gives for a system with very uneven rows."""

    def __init__(self, inner: CompleteMethod) -> None:
        self.inner = inner

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        result = self.inner.solve(side, start, stop)
        if result.consistent and side.long and side.needs_both:
            # r is zero in truth. What is left of it is a heavy row's rounding, which would swamp the others.
            result.r = torch.zeros_like(result.r)
        if result.settled:
            return result
        return result.failing(Status.ROWS_TOO_UNEVEN, result.status == Status.STAGNATED.value)
