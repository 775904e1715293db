"""The active-set method of Lawson and Hanson, with many unknowns changing sides at once.

A round solves on a face. Then it binds the unknowns that would leave the box, or else releases those that the
descent pulls inward. No round raises the objective. A vector has converged if the solve on its face has, and
no bound unknown is pulled inward.

A pull that rounding could explain may still be real, beside heavy rows or in a weak direction of A. So it is
put to the test: its unknown is released, and the pull counts as none only if that changes nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.face_step import FaceStep, step_on_faces
from nfnet.fitting.bounded.problem import BoundedProblem, in_any_unknown
from nfnet.fitting.bounded.projected import projected_steps
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status

# A vector has stagnated after this many releases in a row that change nothing. For an ill-conditioned A, one
# such release is often followed by one that helps.
_MOST_FUTILE_RELEASES = 3
# This many projected steps may follow a release. They find the next face for less than the rounds would cost.
_STEPS_AFTER_RELEASE = 100


class RoundSettings(NamedTuple):
    #: The options of each solve on a face.
    options: Options
    most_rounds: int
    #: Whether projected steps follow each release.
    with_projected_steps: bool


class RoundsResult(NamedTuple):
    x: Tensor
    free: Tensor
    #: Whether x is the only minimizer on its face.
    unique: Tensor
    status: Tensor
    #: The number of rounds that each vector took.
    rounds: Tensor
    #: The root of the objective after each round.
    curve: list[Tensor]
    route: list[Stage]


class _Pulls(NamedTuple):
    descent: Tensor
    #: The bound unknowns that the descent pulls into the box.
    inward: Tensor
    #: The vectors in which such a pull is more than an acceptable backward error could cause.
    clear: Tensor


def take_rounds(problem: BoundedProblem, settings: RoundSettings, x: Tensor, tested: Tensor) -> RoundsResult:
    """Find a minimizer from x. For the `tested` vectors, the weak pulls at x are known to be rounding."""
    method = _ActiveSetMethod(problem, settings, x, tested)
    for _ in range(settings.most_rounds):
        method.take_round()
        if not method.active.any():
            break
    return RoundsResult(
        x=method.x,
        free=method.free & problem.is_inside(method.x),
        unique=method.unique,
        status=method.status,
        rounds=method.rounds,
        curve=method.curve,
        route=method.route,
    )


class _ActiveSetMethod:
    """The state of all vectors between two rounds. The `active` vectors are those that have not ended."""

    def __init__(self, problem: BoundedProblem, settings: RoundSettings, x: Tensor, tested: Tensor) -> None:
        self.problem = problem
        self.settings = settings
        self.x = x
        self.tested = tested
        self.free = problem.is_inside(x)
        self.active = problem.vector_mask(True)
        self.unique = problem.vector_mask(False)
        self.status = torch.full_like(self.active, Status.MAX_ITER.value, dtype=torch.int8)
        self.rounds = torch.zeros_like(problem.b_norm)
        self.curve: list[Tensor] = []
        self.route: list[Stage] = []
        self.has_released = problem.vector_mask(False)
        self.x_at_release = x
        self.futile_releases = torch.zeros_like(problem.b_norm)

    def take_round(self) -> None:
        problem = self.problem
        step = step_on_faces(problem, self.settings.options, self.x, self.free, self.active)
        self.x = step.x
        self.free = step.free
        self.unique = torch.where(self.active, step.face.unique, self.unique)
        self.rounds = self.rounds + self.active
        self.route += step.face.route
        r = problem.residual(self.x)
        self.curve.append(problem.objective_root(r, self.x))

        pulls = self._find_pulls(step.face.r)
        futile = self._release_was_futile()
        self._end_converged(step, r, pulls, futile)
        self._end_stagnated(step.arrived, futile)
        if self.active.any():
            self._release(pulls, step.arrived & self.active)

    def _find_pulls(self, r: Tensor) -> _Pulls:
        problem = self.problem
        descent = problem.descent(r, self.x)
        inward = ~self.free & problem.can_move(self.x, descent) & (descent != 0)
        clear = in_any_unknown(inward & (descent.abs() > problem.descent_noise(self.x)))
        return _Pulls(descent=descent, inward=inward, clear=clear)

    def _release_was_futile(self) -> Tensor:
        """Mark the vectors that have hardly changed since their last release."""
        if not self.has_released.any():
            return self.has_released
        return self.has_released & self.problem.is_insignificant(self.x - self.x_at_release, self.x)

    def _pull_exceeds_rounding(self, pulls: _Pulls) -> Tensor:
        """Whether a pull exceeds the rounding of b.

        Such a pull is real even where x is so long that a release seems to change nothing.
        """
        problem = self.problem
        sizes = pulls.descent.abs() / problem.form.scale
        return in_any_unknown(pulls.inward & (sizes > problem.criterion.accept * problem.b_norm))

    def _end_converged(self, step: FaceStep, r: Tensor, pulls: _Pulls, futile: Tensor) -> None:
        """End the vectors that meet the optimality conditions, or whose objective is as good as zero."""
        tested = self.tested
        self.tested = self.problem.vector_mask(False)  # It held only for the first x.
        if futile.any():
            tested = tested | (futile & ~self._pull_exceeds_rounding(pulls))
        optimal = ~in_any_unknown(pulls.inward) | (tested & ~pulls.clear)
        ended = step.arrived & optimal
        status = step.face.status
        converged = ended & (status == Status.CONVERGED.value)
        if (step.arrived & ~converged).any():
            exact = step.arrived & self.problem.fits_exactly(r, self.x)
            ended = ended | exact
            status = status.masked_fill(exact, Status.CONVERGED.value)
        self.status = torch.where(ended, status, self.status)
        self.active = self.active & ~ended

    def _end_stagnated(self, arrived: Tensor, futile: Tensor) -> None:
        in_a_row = (self.futile_releases + 1) * futile
        self.futile_releases = torch.where(arrived, in_a_row, self.futile_releases)
        overflowed = ~self.curve[-1].isfinite()
        ended = self.active & ((self.futile_releases >= _MOST_FUTILE_RELEASES) | overflowed)
        self.status = self.status.masked_fill(ended, Status.STAGNATED.value)
        self.active = self.active & ~ended

    def _release(self, pulls: _Pulls, vectors: Tensor) -> None:
        """Free every unknown of these vectors that is pulled inward."""
        self.x_at_release = torch.where(vectors, self.x, self.x_at_release)
        self.has_released = self.has_released | vectors
        self.free = self.free | (pulls.inward & vectors)
        if not self.settings.with_projected_steps:
            return
        stepping = vectors & pulls.clear & (self.futile_releases == 0)
        if stepping.any():
            self.x = projected_steps(self.problem, self.x, stepping, _STEPS_AFTER_RELEASE).x
            self.free = torch.where(stepping, self.problem.is_inside(self.x) | pulls.inward, self.free)
