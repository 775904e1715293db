"""The choice of a first guess: a compiled active-set method, projected steps, or one after the other.

docs/inverse.md has this choice as a table.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.fitting.bounded.guess import compiled_guess
from nfnet.fitting.bounded.kernel_calls import kernels_can_take
from nfnet.fitting.bounded.problem import BoundedProblem
from nfnet.fitting.bounded.projected import projected_steps
from nfnet.operators.base import Stored
from nfnet.operators.dense import Dense
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status

# Up to this many unknowns, a compiled method starts at once. It binds one unknown at a time, so with more
# the projected steps go first.
_MOST_UNKNOWNS = 1024
# A compiled method takes over from the steps only up to this many entries of A, with the rows of damp. Each
# thread keeps two arrays of that size.
_MOST_COMPILED_ENTRIES = 2**24
# With no more rows, a dense factorization is cheap for any number of unknowns, so A is made dense.
_FEW_ROWS = 256
# A batch with more entries is never made dense, which bounds the memory that a sparse A or an operator takes.
_MOST_DENSE_ENTRIES = 2**22
# After this many projected steps the rounds take over, whose solves have preconditioners and factors.
_MOST_STEPS = 1000
# From this many right-hand sides, reducing a tall A once is cheaper than solving on its tall faces.
# The benchmark with 10,000 right-hand sides on 200×10 depends on it.
_MANY_COLUMNS = 4


class Start(NamedTuple):
    #: The problem that the rounds should work on. It has the minimizers of the given one.
    problem: BoundedProblem
    x: Tensor
    #: Whether x comes from a compiled method.
    compiled: bool
    #: As in `Guess`.
    tested: Tensor
    #: The root of the objective after each projected step, and the stage of those steps if there were any.
    curve: list[Tensor]
    route: list[Stage]


def stored_for_search(arguments: Arguments) -> Arguments:
    """Make A dense if the compiled methods suit it, and widen a stored A on the CPU to double precision."""
    m, n = arguments.matrix.shape
    suits_kernels = n <= _MOST_UNKNOWNS or m <= _FEW_ROWS
    is_dense = type(arguments.matrix) is Dense  # A new `Dense` would search for the largest entry again.
    if suits_kernels and not is_dense and len(arguments.b) * m * n <= _MOST_DENSE_ENTRIES:
        arguments = replace(arguments, matrix=Dense(arguments.matrix.dense()))
    if isinstance(arguments.matrix, Stored) and arguments.b.is_cpu:
        return arguments.widened()
    return arguments


def find_start(problem: BoundedProblem, options: Options, x: Tensor, max_iter: int | None) -> Start:
    """Make a first guess. Only the projected steps begin at x, and only they count toward `max_iter`."""
    m, n = problem.form.shape
    can_compile = isinstance(problem.form.matrix, Dense) and kernels_can_take(problem)
    if can_compile and n <= _MOST_UNKNOWNS:
        return _by_kernel(_reduced_for_many_columns(problem), options)

    # A compiled method costs about as much as one step for each row, so the steps may take that long.
    rows = m if problem.damp is None else m + n
    trial_steps = min(rows, _MOST_STEPS)
    has_time = max_iter is None or max_iter > trial_steps
    if not (can_compile and has_time and rows * n <= _MOST_COMPILED_ENTRIES):
        return _by_steps(problem, x, _MOST_STEPS if max_iter is None else max_iter)

    stepped = _by_steps(problem, x, trial_steps)
    finished = len(stepped.curve) < trial_steps
    # Beside very heavy rows the steps end too early, since they cannot see the light ones.
    if finished and not problem.has_very_uneven_rows:
        return stepped
    return _by_kernel(problem, options)._replace(curve=stepped.curve, route=stepped.route)


def _by_kernel(problem: BoundedProblem, options: Options) -> Start:
    guess = compiled_guess(problem, options)
    return Start(problem=problem, x=guess.x, compiled=True, tested=guess.tested, curve=[], route=[])


def _by_steps(problem: BoundedProblem, x: Tensor, limit: int) -> Start:
    x, curve = projected_steps(problem, x, problem.vector_mask(True), limit)
    stage = Stage(
        method="projected Polak-Ribière",
        preconditioner="diagonal",
        steps=len(curve),
        reason=Status.MAX_ITER if len(curve) == limit else Status.CONVERGED,
        rules=False,
    )
    untested = problem.vector_mask(False)
    return Start(problem=problem, x=x, compiled=False, tested=untested, curve=curve, route=[stage])


def _reduced_for_many_columns(problem: BoundedProblem) -> BoundedProblem:
    """Reduce a tall A with even rows to a square one, if it has many right-hand sides."""
    m, n = problem.form.shape
    if m >= 2 * n and problem.b.shape[2] >= _MANY_COLUMNS and problem.form.balance is None:
        return problem.reduced()
    return problem
