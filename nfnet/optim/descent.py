"""One Polak-Ribière iteration on a smooth loss, and when it restarts or stops."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.closure import Objective, column
from nfnet.optim.line_search import CLOSE, ROUGH, Point, strong_wolfe
from nfnet.optim.reasons import StopReason, reason_at_rounding_level
from nfnet.optim.rounding import Finding, examine, loss_noise
from nfnet.optim.weights import (
    Memory,
    feature_names,
    features,
    note_restart,
    note_step,
    reads_every_step,
    weights_from,
)
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.krylov.recurrence import Direction, next_direction

# A direction must descend at least this fraction as steeply as a restart would.
SUFFICIENT_DESCENT = 0.01
# The steps that the loss cannot resolve, after which the gradient's progress is first judged.
_PATIENCE = 16
# The rest is for rules that read every step.
_CYCLES = 3  # times n steps, at the most, between restarts
_OVERLAP = 0.5  # of successive gradients, which conjugacy would keep at right angles (Powell)
_FIRST_REVIEW, _NEW_WEIGHTS = 8, 1.0  # steps; the spread of the logarithms' change that is worth a restart


class Descent(NamedTuple):
    network: NeuroFuzzyNetwork | None
    tol: float
    #: Whether `tol` shrinks for a loss whose gradient has always been below 1.
    relative: bool
    as_printed: bool

    @property
    def attentive(self) -> bool:
        return reads_every_step(self.network) and not self.as_printed

    def iterate(self, objective: Objective, loss: Any, descent: Tensor, memory: Memory) -> Memory:
        """Move the parameters, and return what the next iteration needs."""
        x = objective.position()
        if not (math.isfinite(loss) and descent.isfinite().all()):
            return {"reason": StopReason.NOT_FINITE.name}
        rates, epsilon = objective.rates * objective.nonzero_columns, objective.epsilon(loss)
        live = rates > 0
        if not torch.as_tensor(objective.rates).any():  # every lr is 0, which says nothing of the gradient
            return memory
        descent = descent * live
        steepness = float(descent.norm())
        lasting = {"steepest": max(steepness, memory.get("steepest", 0.0))}
        memory = {"steps": 0} | memory
        direction = self._direction(x, descent, memory, rates)
        p = direction.p

        # The paper's d is the direction before the weights: the step is α d v.
        size = max(float((p / memory.get("weights", 1.0)).norm()), steepness)
        goal = self.tol * (min(1.0, lasting["steepest"]) if self.relative else 1.0)
        if size <= goal:
            return lasting | {"reason": StopReason.CONVERGED.name}

        start = Point(0.0, float(loss), -float(dot(p, descent)))
        noise = loss_noise(start.loss, epsilon)
        alpha = self._step_length(objective, x, p, start, memory, noise)
        objective.move(x + alpha * p if alpha else x)
        moved = objective.position()
        decrease = -alpha * start.slope
        unresolved = decrease <= noise
        lasting |= _count_unresolved(memory, steepness) if unresolved else {"unresolved": 0}
        lost = unresolved and bool(((moved - x).abs() <= 4 * epsilon * x.abs()).all())
        nowhere = lost or decrease == 0 or torch.equal(moved, x)
        # Only a restart that gets nowhere is the end, and running weights may be what holds it up.
        stalled = nowhere and not memory["steps"] and "seen" not in memory
        if stalled and size <= self.tol:
            return lasting | {"reason": StopReason.CONVERGED.name}
        if stalled or (unresolved and lasting["stagnant"]):
            finding = examine(objective, x, start.loss, live, epsilon, goal)
            if finding is not Finding.NO_MINIMUM:
                tol = None if self.relative else self.tol
                reason = reason_at_rounding_level(tol, epsilon, is_flat=finding is Finding.NO_CURVATURE)
                return lasting | {"reason": reason.name}
            objective.move(moved)
            if stalled or (moved - x).norm() <= 4 * epsilon * (x * live).norm():
                return lasting | {"reason": StopReason.STALLED.name}
        if nowhere:
            return lasting | {"x": moved}
        if memory["steps"] == 0:
            memory["restart_alpha"] = alpha
        last = {"x": moved, "p": p, "descent": direction.descent, "gamma": direction.gamma, "alpha": alpha}
        return memory | lasting | last | {"steps": memory["steps"] + 1, "decrease": decrease}

    def _weights(self, x: Tensor, descent: Tensor, memory: Memory) -> Tensor:
        assert self.network is not None
        return weights_from(self.network, features(feature_names(self.network), x, descent, memory))

    def _direction(self, x: Tensor, descent: Tensor, memory: Memory, rates: Tensor) -> Direction:
        """The next direction. A restart renews the weights and the count of steps in `memory`."""
        if self.as_printed:
            descent = descent / strength(self.network, x)
        if self.attentive and "alpha" in memory:
            note_step(memory, memory["alpha"] * memory["p"], memory["descent"] - descent)
        if 0 < memory["steps"] < int(rates.count_nonzero()) * (_CYCLES if self.attentive else 1):
            last = Direction(memory["p"], memory["descent"], memory["gamma"])
            weighted = descent * memory.get("weights", 1.0) * rates
            direction = next_direction(descent, weighted, last)
            direction = direction._replace(p=direction.p * (rates > 0))
            if dot(direction.p, descent) > SUFFICIENT_DESCENT * direction.gamma and not (
                self.attentive and self._is_stale(x, direction, weighted, memory)
            ):
                return direction
        memory["steps"] = 0
        if self.network is not None and not self.as_printed:
            memory["weights"] = self._weights(x, descent, memory)
            note_restart(memory, x, descent, self.network)
        return next_direction(descent, descent * memory.get("weights", 1.0) * rates, None)

    def _is_stale(self, x: Tensor, direction: Direction, weighted: Tensor, memory: Memory) -> bool:
        """Whether conjugacy is lost, or the rules would by now give quite other weights."""
        if dot(weighted, memory["descent"]).abs() > _OVERLAP * direction.gamma:
            return True
        steps = memory["steps"]
        if steps < _FIRST_REVIEW or steps.bit_count() > 1:
            return False
        change = (self._weights(x, direction.descent, memory) / memory.get("weights", 1.0)).log()
        return bool(change.square().mean() > _NEW_WEIGHTS**2)

    def _step_length(
        self, objective: Objective, x: Tensor, p: Tensor, start: Point, memory: Memory, noise: float
    ) -> float:
        """The α of the step x + α p, or 0 if there is none."""
        if not -math.inf < start.slope < 0:
            return 0.0

        def evaluate(alpha: float) -> Point:
            objective.move(x + alpha * p)
            loss, descent = objective.evaluate()
            return Point(alpha, float(loss), -float(dot(p, descent)))

        # Twice the expected step, so that one trial tends to bracket the minimum. A restart should go as far
        # as the last restart did, and any other step should repeat the last decrease.
        if "restart_alpha" not in memory:
            alpha = 1 / max(float(p.norm()), 1e-150)
        elif memory["steps"] == 0:
            alpha = 2 * memory["restart_alpha"]
        else:
            alpha = 2 * memory["decrease"] / -start.slope
        try:
            return strong_wolfe(evaluate, start, alpha, noise, ROUGH if self.attentive else CLOSE)
        except BaseException:
            objective.move(x)
            raise


def _count_unresolved(memory: Memory, steepness: float) -> Memory:
    """Note one more step in a row that is too small for the loss to show, so that only the gradient can.

    Each time that their count doubles, the run is stagnant unless its least gradient has halved meanwhile.
    "mark" holds that least gradient as it was at the last doubling.
    """
    count = memory.get("unresolved", 0) + 1
    least = steepness if count == 1 else min(steepness, memory["least"])
    if count.bit_count() > 1:
        return {"unresolved": count, "least": least, "mark": memory["mark"], "stagnant": False}
    stagnant = count >= _PATIENCE and least > memory["mark"] / 2
    return {"unresolved": count, "least": least, "mark": least, "stagnant": stagnant}


def strength(network: NeuroFuzzyNetwork | None, x: Tensor) -> Tensor:
    """The paper's scalar v: the strength of the strongest rule at x."""
    x = column([torch.view_as_real(x.resolve_conj()) if x.is_complex() else x])
    if network is None:
        return x.new_ones(())
    pooled = torch.nn.functional.adaptive_avg_pool1d(x.mT, len(network.inputs))
    return network.strengths(pooled.to(network.c.device)).max().to(x)
