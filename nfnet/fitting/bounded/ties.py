"""Whether the rounds found one of several minimizers, and then the shortest.

A damping whose pull is lost in rounding cannot choose among the minimizers of ‖b - A x‖. The shortest of
those has the least damped objective too.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.problem import Bounded, as_rows, from_rows
from nfnet.fitting.bounded.rounds import Settled, settle
from nfnet.fitting.bounded.shortest import shortest
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.reporting.status import Status


def shortened(
    problem: Bounded,
    options: Options,
    settled: Settled,
    limit: int,
    between: Callable[[Tensor, Tensor], Tensor] | None,
) -> Settled:
    """`settled`, with the shortest minimizers. `limit` and `between` are those of `settle`."""
    x = settled.x
    damp = problem.arguments.damp
    # An unknown that its descent holds on a bound lies there in every minimizer.
    weak = problem.descent(problem.residual(x), x).abs() <= problem.noise(x)
    tied = problem.inside(x) | (weak & (problem.lower < problem.upper))
    may_have_ties = ~settled.unique | (tied & ~settled.free).any(1, keepdim=True)
    converged = settled.status == Status.CONVERGED.value
    may_be_shortened = (x != problem.origin).any(1, keepdim=True)
    several = may_have_ties & converged & may_be_shortened
    if damp is not None:
        several = several & _is_faint(damp, problem)
    if not several.any():
        return settled

    face = solve_on_faces(replace(problem.arguments, damp=None), options, x, tied, several)
    several = several & ~face.unique
    if not several.any():
        return settled
    clipped = problem.clip(face.x)
    start = as_rows(torch.where(several, clipped, x)).clone()
    leaves_box = (face.x != clipped).any(1, keepdim=True)
    vectors = (several & leaves_box).flatten().nonzero()[:, 0]
    if len(vectors):
        start[vectors] = shortest(problem, options, vectors, as_rows(x)[vectors], as_rows(tied)[vectors])
    again = settle(problem, options, from_rows(start, len(x)), limit, torch.zeros_like(several), between)
    better = several & (again.status == Status.CONVERGED.value) & (norm(again.x) < norm(x))
    return settled._replace(
        x=torch.where(better, again.x, x), free=torch.where(better, again.free, settled.free)
    )


def _is_faint(damp: Tensor, problem: Bounded) -> Tensor:
    """Whether a pull at rounding level, divided by λ², could move x visibly."""
    rounding = problem.criterion.accept * problem.form.diagonal.amax(1, keepdim=True)
    return rounding >= problem.criterion.forward * damp.square()
