"""One Polak-Ribière iteration on a smooth loss, and when the optimizer stops."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.closure import Evaluation, Objective, as_column, as_real
from nfnet.optim.directions import Directions
from nfnet.optim.line_search import CLOSE, ROUGH, Point, strong_wolfe
from nfnet.optim.memory import Memory
from nfnet.optim.reasons import StopReason, reason_at_rounding_level
from nfnet.optim.rounding import Candidate, Finding, examine, loss_noise
from nfnet.solver.algebra.arithmetic import dot

# After this many steps in a row that the loss cannot show, the gradient's progress is first judged.
_PATIENCE = 16
# A step within this many times ε of x is lost in the rounding of x.
_LOST_ROUNDINGS = 4


class _Step(NamedTuple):
    """What a line search has done."""

    alpha: float
    #: The point that it reached, as the parameters' dtypes have rounded it.
    x: Tensor
    #: -alpha times the slope at its start.
    decrease: float
    #: The decrease is too small for the loss to show.
    unresolved: bool
    #: The step has changed nothing that counts.
    got_nowhere: bool


class Descent(NamedTuple):
    """The method's settings. All that changes from step to step is in a `Memory`."""

    network: NeuroFuzzyNetwork | None
    tol: float
    #: Whether `tol` shrinks for a loss whose gradient has always been below 1.
    relative: bool
    as_printed: bool

    @property
    def directions(self) -> Directions:
        """As printed, the network gives the scalar v and no step weights."""
        return Directions(None if self.as_printed else self.network)

    def iterate(self, objective: Objective, evaluation: Evaluation, memory: Memory) -> Memory:
        """Move the parameters from where they were evaluated, and return what the next iteration needs."""
        loss, descent = evaluation
        if not (math.isfinite(loss) and descent.isfinite().all()):
            return {"reason": StopReason.NOT_FINITE.name}
        if objective.is_held_still:
            return memory
        x = objective.position()
        rates = objective.rates * objective.has_gradient
        here = Candidate(x=x, loss=float(loss), movable=rates > 0, epsilon=objective.epsilon(loss))
        descent = descent * here.movable
        steepness = float(descent.norm())
        # These entries outlast a stop, and a step that gets nowhere.
        lasting: Memory = {"steepest": max(steepness, memory.get("steepest", 0.0))}

        memory = {"steps": 0} | memory
        g = descent / strength(self.network, x) if self.as_printed else descent
        p, _, gamma = self.directions.next(x, g, rates, memory)
        # The paper's d is the direction before the weights: the step is α d v.
        size = max(float((p / memory.get("weights", 1.0)).norm()), steepness)
        goal = self.tol * min(1.0, lasting["steepest"]) if self.relative else self.tol
        if size <= goal:
            return lasting | {"reason": StopReason.CONVERGED.name}

        step = self._take_step(objective, here, p, -float(dot(p, descent)), memory)
        lasting |= _count_unresolved(memory, steepness) if step.unresolved else {"unresolved": 0}
        # Only a restart that gets nowhere is the end.
        stalled = step.got_nowhere and memory["steps"] == 0
        # At a minimum from the start, the relative goal is out of reach, and `tol` itself must do.
        if stalled and size <= self.tol:
            return lasting | {"reason": StopReason.CONVERGED.name}
        if stalled or lasting.get("stagnant", False):
            reason = self._reason_without_progress(objective, here, step, stalled, goal)
            if reason is not None:
                return lasting | {"reason": reason.name}
        if step.got_nowhere:
            return lasting | {"x": step.x}
        return _after_step(memory, step) | lasting | {"p": p, "descent": g, "gamma": gamma}

    def _take_step(
        self, objective: Objective, here: Candidate, p: Tensor, slope: float, memory: Memory
    ) -> _Step:
        """Search along p, and leave the parameters at the point found."""
        x = here.x
        noise = loss_noise(here.loss, here.epsilon)
        start = Point(alpha=0.0, loss=here.loss, slope=slope)
        alpha = self._step_length(objective, x, p, start, memory, noise)
        objective.move(x + alpha * p if alpha else x)
        moved = objective.position()
        decrease = -alpha * slope
        unresolved = decrease <= noise
        is_lost = unresolved and bool(((moved - x).abs() <= _LOST_ROUNDINGS * here.epsilon * x.abs()).all())
        got_nowhere = is_lost or decrease == 0 or torch.equal(moved, x)
        return _Step(alpha=alpha, x=moved, decrease=decrease, unresolved=unresolved, got_nowhere=got_nowhere)

    def _step_length(
        self, objective: Objective, x: Tensor, p: Tensor, start: Point, memory: Memory, noise: float
    ) -> float:
        """Return the α of the step x + α p, or 0 if there is none."""
        if not -math.inf < start.slope < 0:
            return 0.0

        def evaluate(alpha: float) -> Point:
            objective.move(x + alpha * p)
            loss, descent = objective.evaluate()
            return Point(alpha=alpha, loss=float(loss), slope=-float(dot(p, descent)))

        tolerance = ROUGH if self.directions.reads_every_step else CLOSE
        try:
            return strong_wolfe(evaluate, start, _first_trial(p, start.slope, memory), noise, tolerance)
        except BaseException:
            objective.move(x)
            raise

    def _reason_without_progress(
        self, objective: Objective, here: Candidate, step: _Step, stalled: bool, goal: float
    ) -> StopReason | None:
        """Tell a minimum from a stall. None means that the steps are slow, but still lead somewhere."""
        finding = examine(objective, here, goal)
        if finding is not Finding.NO_MINIMUM:
            tol = None if self.relative else self.tol
            return reason_at_rounding_level(tol, here.epsilon, may_hide_slope=finding is Finding.NO_CURVATURE)
        objective.move(step.x)
        # Near a kink at zero, an entry can shrink forever. So here the step is measured against all of x.
        is_lost = (step.x - here.x).norm() <= _LOST_ROUNDINGS * here.epsilon * (here.x * here.movable).norm()
        return StopReason.STALLED if stalled or is_lost else None


def _first_trial(p: Tensor, slope: float, memory: Memory) -> float:
    """Return twice the expected α, so that one trial tends to bracket the minimum.

    A restart should go as far as the last restart did, and any other step should repeat the last decrease.
    The very first trial has length 1.
    """
    if "restart_alpha" not in memory:
        return 1 / max(float(p.norm()), 1e-150)  # The norm of a tiny p may underflow to zero.
    if memory["steps"] == 0:
        return 2 * memory["restart_alpha"]
    return 2 * memory["decrease"] / -slope


def _after_step(memory: Memory, step: _Step) -> Memory:
    steps = memory["steps"]
    if steps == 0:
        memory = memory | {"restart_alpha": step.alpha}
    return memory | {"x": step.x, "alpha": step.alpha, "decrease": step.decrease, "steps": steps + 1}


def _count_unresolved(memory: Memory, steepness: float) -> Memory:
    """Note one more step in a row that is too small for the loss to show, so that only the gradient can.

    Each time that their count doubles, the run is stagnant unless its least gradient has halved meanwhile.
    "mark" holds that least gradient as it was at the last doubling.
    """
    count = memory.get("unresolved", 0) + 1
    least = steepness if count == 1 else min(steepness, memory["least"])
    has_doubled = count.bit_count() == 1
    if not has_doubled:
        return {"unresolved": count, "least": least, "mark": memory["mark"], "stagnant": False}
    stagnant = count >= _PATIENCE and least > memory["mark"] / 2
    return {"unresolved": count, "least": least, "mark": least, "stagnant": stagnant}


def strength(network: NeuroFuzzyNetwork | None, x: Tensor) -> Tensor:
    """Return the paper's scalar v: the strength of the strongest rule at x, averaged to fit the inputs."""
    x = as_column([as_real(x.resolve_conj())])
    if network is None:
        return x.new_ones(())
    pooled = torch.nn.functional.adaptive_avg_pool1d(x.mT, len(network.inputs))
    return network.strengths(pooled.to(network.c.device)).max().to(x)
