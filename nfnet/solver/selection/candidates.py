"""`select`: the methods to try on a matrix, in order. `runner` tries them until one settles the system."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import Budget, Method
from nfnet.solver.preconditioners.base import has_kernels
from nfnet.solver.reporting.route import HandOver
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection import build_dense, build_derived, build_sparse, build_square, build_steps
from nfnet.solver.selection.costs import DenseCost, FactorCost, ShardedCost
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.members import Zero

EVEN_ROWS = "equilibrated rows"


class Candidate(NamedTuple):
    name: str
    #: Sets the method up, when its turn has come. None passes the turn on.
    build: Callable[[], Method | None]
    budget: Budget | None = None
    #: It suits only some right-hand sides, so it does not retire the candidates before it.
    partial: bool = False
    #: It takes the system as given, unscaled.
    raw: bool = False
    #: It could do no better than a method that has ended so.
    useless_after: Status | HandOver | None = None


def select(traits: Traits) -> list[Candidate]:
    """Nothing is set up here, and the same traits always give the same list."""
    given = traits.given
    if traits.empty:
        shape = given.shape[::-1] if traits.flipped else given.shape
        return [Candidate(Zero.STAGE.method, partial(Zero, shape), raw=True)]
    if traits.sparse_batch:
        return [Candidate("each member", partial(build_derived.each_member, traits), raw=True)]
    if traits.small:
        return [Candidate("small", partial(build_derived.small, traits), raw=True)]
    if traits.options.method == "cgls":
        return [Candidate("CGLS", partial(build_steps.plain_steps, traits))]
    if traits.negative:
        return [Candidate("negated", partial(build_derived.negated, traits))]

    A, normal, memory = traits.A, traits.normal, traits.options.max_memory
    even_rows = build_derived.EvenRows(traits)
    equilibrated = Candidate(EVEN_ROWS, even_rows.at_last, partial=True)
    found: list[Candidate] = []

    def add(name: str, build: Callable[[], Method | None], **more: object) -> None:
        found.append(Candidate(name, build, **more))  # type: ignore[arg-type]

    def add_steps(form: Form, until: Callable[[], FactorCost] | None = None, **more: object) -> None:
        """Polak-Ribière steps, `until` a factor of that cost is the cheaper way on."""
        if not form.hermitian:
            add(EVEN_ROWS, lambda: even_rows.before_steps(until and until()), partial=True)
        name, steps = f"Polak-Ribière on {form.name}", partial(build_steps.steps, traits, form)
        budget = until and Budget(lambda spent, remaining: until().is_due(spent, remaining))
        add(name, lambda: steps(until and until()), budget=budget, **more)
        if traits.name == "multilevel" and traits.options.auto_network != "neutral":
            without_rules = partial(build_steps.multilevel, traits, form, neutral=True)
            add(name, without_rules, useless_after=Status.NOT_POSITIVE_DEFINITE)

    def add_multilevel(form: Form, until: Callable[[], FactorCost]) -> None:
        """Where they win, multilevel steps come first. They soon show if they will be many."""
        if traits.name == "auto":
            budget = Budget(lambda spent, left: until().is_due_after_few(spent, left), first_look=8)
            steps = partial(build_steps.multilevel_if_it_wins, traits, form)
            add(f"Polak-Ribière on {form.name}", steps, budget=budget)

    # Rows so light that squares lose them can only be scaled up, or taken into double precision.
    if traits.out_of_range:
        found.append(equilibrated)
        if traits.may_factor and traits.could_widen:
            add("formed", partial(build_derived.formed, traits))
        add("no method", partial(Zero, normal.shape, Status.ROWS_TOO_UNEVEN))

    # A named preconditioner or a function: steps on A if it looks definite, and else on N.
    elif not traits.may_factor:
        if traits.hermitian:
            add_steps(traits.hermitian)
        if not traits.assumed_definite:
            add_steps(normal, useless_after=Status.STAGNATED if traits.hermitian else None)
        add(
            "in double precision",
            partial(build_derived.widened, traits),
            useless_after=Status.NOT_POSITIVE_DEFINITE,
        )
        found.append(equilibrated._replace(useless_after=Status.NOT_POSITIVE_DEFINITE))

    elif isinstance(A, ShardedMatrix):
        sharded = ShardedCost(A, memory)
        add_steps(normal, lambda: sharded)
        add("tall-skinny QR", partial(build_dense.sharded, traits, sharded))
        found.append(equilibrated)

    # Sparse on another device, or without Numba, where there is no sparse factor.
    elif isinstance(A, Sparse) and not has_kernels(normal) and traits.name == "auto":
        if traits.hermitian:
            add_steps(traits.hermitian)
        add_steps(normal, useless_after=Status.STAGNATED if traits.hermitian else None)
        add("made dense", partial(build_derived.formed, traits))
        found.append(equilibrated)

    # Dense or matrix-free: steps while they are cheaper, then dense factors.
    elif not has_kernels(normal):
        cost = DenseCost(normal.matrix, memory)
        if traits.name == "auto" and not cost.at_once():
            if traits.hermitian:
                add_steps(traits.hermitian, lambda: cost)
            if not (traits.hermitian and cost.fits()):
                add_steps(normal, lambda: cost)
        if not isinstance(A, Dense):
            add("formed", partial(build_derived.formed, traits, cost))
        elif traits.name == "factor" or cost.fits():
            dense = build_dense.DenseBuilders(traits)
            add("dense LU", dense.lu)
            add("dense Cholesky", dense.cholesky)
            add("in double precision", partial(build_derived.factored_in_double, traits))
            add(EVEN_ROWS, even_rows.if_light_rows_matter, partial=True)
            add("dense QR", dense.qr)
            found.append(equilibrated)
            add("Peters-Wilkinson LU", dense.stiff)
        found.append(equilibrated)

    # Sparse on the CPU: before each factor, steps while they are cheaper.
    else:
        cholesky = build_sparse.CholeskyBuilders(traits, normal)
        lu = build_sparse.LUBuilders(traits, cholesky)
        indefinite, overdue = Status.NOT_POSITIVE_DEFINITE, HandOver.FACTOR_IS_CHEAPER
        if traits.hermitian:
            definite = build_sparse.CholeskyBuilders(traits, traits.hermitian)
            add_multilevel(traits.hermitian, lambda: definite.cost)
            add_steps(traits.hermitian, lambda: definite.cost, useless_after=overdue)
            add("sparse Cholesky of A", definite.exact, useless_after=indefinite)
            add("Polak-Ribière on A, with a shifted factor", definite.shifted, useless_after=indefinite)
        if traits.square:
            add("substitution", lu.substitution)
            for name, symmetric in (("MINRES", True), ("BiCGStab", False)):
                steps = partial(build_square.square_steps, traits, lambda: lu.cost, symmetric)
                add(
                    name, steps, budget=Budget(lambda *count: lu.cost.is_due_after_few(*count), first_look=64)
                )
            add_steps(normal, lambda: lu.cost, useless_after=overdue)
            add("sparse LU", lu.diagonal_pivots)
            add_steps(normal, lambda: cholesky.cost)
            add("sparse LU with pivoting", lu.any_pivots)
        else:
            add_multilevel(normal, lambda: cholesky.cost)
            add_steps(normal, lambda: cholesky.cost, useless_after=overdue)
        add(f"sparse Cholesky of {normal.name}", cholesky.exact)
        # From here on N is singular, or its light rows make it look so.
        add(EVEN_ROWS, even_rows.if_wild, partial=True)
        add("sparse Cholesky on the range", cholesky.on_range, partial=True)
        budget = Budget(lambda spent, left: cholesky.cost.null_space_is_due(spent, left), first_look=128)
        add(f"Polak-Ribière on {normal.name}", cholesky.plain_steps, budget=budget)
        add(f"Polak-Ribière on {normal.name}, with a shifted factor", cholesky.shifted)
        add("made dense", partial(build_derived.formed, traits))
        found.append(equilibrated)
    return found
