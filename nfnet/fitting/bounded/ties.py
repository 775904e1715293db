"""Finding out whether the rounds ended on one of several minimizers, and if so moving to the shortest.

A damping whose descent is lost in rounding cannot choose among the minimizers of ‖b - A x‖. The shortest of
those has the least damped objective too, so such a problem is treated like an undamped one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.problem import BoundedProblem, as_rows, from_rows, in_any_unknown
from nfnet.fitting.bounded.rounds import RoundSettings, RoundsResult, take_rounds
from nfnet.fitting.bounded.shortest import shortest
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.reporting.status import Status


def break_ties(problem: BoundedProblem, settings: RoundSettings, result: RoundsResult) -> RoundsResult:
    """Return the result with the shortest minimizer, wherever further rounds confirm that it is one."""
    x = result.x
    tied = _tied_unknowns(problem, x)
    several = _may_have_shorter(problem, result, tied)
    if not several.any():
        return result
    face = solve_on_faces(replace(problem.arguments, damp=None), settings.options, x, tied, several)
    several = several & ~face.unique
    if not several.any():
        return result

    # The solution of least norm in the tied unknowns is the answer, unless it leaves the box.
    clipped = problem.clip(face.x)
    start = as_rows(torch.where(several, clipped, x)).clone()
    leaves_box = several & in_any_unknown(face.x != clipped)
    vectors = leaves_box.flatten().nonzero()[:, 0]
    if len(vectors):
        minimizers = as_rows(x)[vectors]
        start[vectors] = shortest(problem, settings.options, vectors, minimizers, as_rows(tied)[vectors])

    second = take_rounds(problem, settings, from_rows(start, len(x)), tested=problem.vector_mask(False))
    is_better = several & (second.status == Status.CONVERGED.value) & (norm(second.x) < norm(x))
    return result._replace(
        x=torch.where(is_better, second.x, x), free=torch.where(is_better, second.free, result.free)
    )


def _tied_unknowns(problem: BoundedProblem, x: Tensor) -> Tensor:
    """Mark the unknowns in which a shorter minimizer may differ from x.

    An unknown that its descent holds is bound in all minimizers. One that no equation mentions affects no
    other, so it is settled once it is as short as its bounds allow.
    """
    descent = problem.descent(problem.residual(x), x)
    is_weakly_held = descent.abs() <= problem.descent_noise(x)
    is_settled = problem.unmentioned & (x == problem.shortest_point)
    return problem.is_inside(x) | (is_weakly_held & (problem.lower < problem.upper) & ~is_settled)


def _may_have_shorter(problem: BoundedProblem, result: RoundsResult, tied: Tensor) -> Tensor:
    """Mark the vectors for which a shorter minimizer cannot be ruled out without a solve."""
    may_have_ties = ~result.unique | in_any_unknown(tied & ~result.free)
    converged = result.status == Status.CONVERGED.value
    has_shorter_points = in_any_unknown(result.x != problem.shortest_point)
    candidates = may_have_ties & converged & has_shorter_points
    if problem.damp is None:
        return candidates
    return candidates & _is_faint(problem.damp, problem)


def _is_faint(damp: Tensor, problem: BoundedProblem) -> Tensor:
    """Whether a descent at rounding level, divided by λ², could move x visibly."""
    rounding = problem.criterion.accept * problem.form.diagonal.amax(1, keepdim=True)
    return rounding >= problem.criterion.forward * damp.square()
