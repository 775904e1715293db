"""For each of the solver's special cases, a seeded system that goes wrong or slow without it.

The references are an SVD for `hard_systems`, and arithmetic in 300 digits for `uneven`.
"""

import hard_systems
import numpy as np
import pytest
import torch
import uneven
from systems import as_layout

import nfnet
from nfnet import Status

hard = hard_systems.draw
rows = uneven.draw


def solved(draw, seed):
    """Return the solution of a drawn system, and its relative error."""
    case = draw(seed)
    A = as_layout(torch.from_numpy(case.A), case.layout)
    solution = nfnet.solve(A, case.b, on_failure="ignore", **case.options)
    return solution, np.linalg.norm(solution.x.numpy() - case.expected) / np.linalg.norm(case.expected)


def cases(table):
    return [pytest.param(*values, id=name) for name, values in table.items()]


# The special case, then the system and the largest error.
ACCURATE = {
    "neutral levels take over on AᴴA": (hard, 514, 1e-9),
    "a square dense A gets LU": (rows, 7032, 1e-13),
    "a tiny sparse A is made dense": (hard, 1097, 1e-11),
    "a small mesh gets no levels": (hard, 1071, 1e-9),
    "a graph with an excess as a whole needs no shift": (hard, 390, 1e-6),
    "single precision goes on once the rank is known": (hard, 542, 1e-3),
    "single precision goes deep": (rows, 7007, 3e-7),
    "refinement of single-precision data takes a second step": (hard, 1022, 1e-6),
    "a falling gradient counts as progress in refinement": (rows, 10153, 1e-13),
    "a segment ends when the residual may pass": (rows, 7477, 1e-12),
    "the stiff factor knows its own uncertainty": (rows, 7244, 1e-13),
    "the small SVD declines extreme rows": (rows, 12907, 1e-13),
    "the range factor has a small shift": (hard, 788, 4e-8),
    "a probe starts from the null space that the structure shows": (rows, 7222, 1e-6),
    "a second round of probes keeps only true null vectors": (hard, 1647, 2e-3),
    "rounding gives an unknown no share in a null vector": (hard, 1759, 2e-5),
    "light rows can fix a direction": (rows, 7567, 1e-6),
    "damping bounds the stiffness": (rows, 7279, 1e-13),
    "damping outweighs rows whose squares underflow": (rows, 12030, 1e-4),
    "rows whose squares underflow are taken into double precision": (rows, 10887, 1e-6),
    "singular values that trail on are kept": (hard, 75, 1e-6),
    "a null direction has slack with even rows": (hard, 1484, 1e-4),
    "an ill-conditioned N gets no Cholesky factor": (hard, 327, 1e-11),
    "a method that is stuck settles for a looser bound": (rows, 12838, 1e-8),
    "tol must hold with even rows too": (rows, 7160, 1e-3),
    "projecting out of uneven equations is doubted": (rows, 7000, 1e-3),
    "drift with even rows restarts the iteration": (rows, 10117, 1e-6),
    "heavy rows get more digits than tol gives even ones": (rows, 7248, 1e-12),
    "what a projection removes is projected again": (hard, 738, 5e-5),
    "damping excuses a failed projection": (hard, 934, 1e-6),
    "a small matrix gets a basis of any width": (hard, 263, 1e-10),
    "faint damping probes before it steps": (hard, 1571, 1e-12),
    "further steps are projected too": (hard, 230, 4e-7),
    "very uneven single-precision weights are applied in double": (rows, 7400, 1e-10),
}


@pytest.mark.parametrize(("draw", "seed", "largest_error"), cases(ACCURATE))
def test_it_keeps_a_solve_accurate(draw, seed, largest_error):
    solution, error = solved(draw, seed)
    assert solution.converged and error < largest_error


# The special case, then the system and the most steps.
QUICK = {
    "restarts without progress end an iteration": (rows, 11425, 60),
    "a vector that passes takes only a short segment": (rows, 7350, 200),
    "even columns get no preconditioner": (hard, 862, 19),
    "a known null space is deflated under damping": (hard, 1484, 60),
    "the null basis is sorted by size": (rows, 7286, 21),
    "the range factor needs a direction that is null with even rows": (rows, 7129, 8),
    "even rows decide where they make the columns even": (hard, 1086, 2600),
    "the structure is read before any hope": (hard, 329, 75),
}


@pytest.mark.parametrize(("draw", "seed", "most_steps"), cases(QUICK))
def test_it_saves_steps(draw, seed, most_steps):
    solution, _ = solved(draw, seed)
    assert solution.converged and sum(stage.steps for stage in solution.route) <= most_steps


# The special case, then the system, the status, and the largest error of the x that comes with it.
FAILING = {
    "a direction that light rows fix is not dropped in silence": (rows, 7390, Status.ROWS_TOO_UNEVEN, 2),
    "a norm that has underflowed does not pass": (rows, 12718, Status.RANK_UNCLEAR, 2),
    "stagnation on very uneven rows names its cause": (rows, 7159, Status.ROWS_TOO_UNEVEN, 1e-2),
    "the best of the failed methods is returned": (hard, 887, Status.ROWS_TOO_UNEVEN, 1e-6),
    "steps that are cut short keep their last iterate": (hard, 1123, Status.MAX_ITER, 1e-2),
}


@pytest.mark.parametrize(("draw", "seed", "status", "largest_error"), cases(FAILING))
def test_it_makes_a_failure_honest_and_useful(draw, seed, status, largest_error):
    solution, error = solved(draw, seed)
    assert solution.status is status and error < largest_error
