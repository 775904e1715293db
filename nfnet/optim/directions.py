"""The optimizer's next direction, and when the recurrence restarts with new step weights."""

from typing import NamedTuple

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.memory import Memory
from nfnet.optim.weights import (
    feature_names,
    features,
    note_restart,
    note_step,
    reads_every_step,
    weights_from,
)
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.krylov.recurrence import Direction, next_direction

# These constants are for rules that read every step. Without such rules a restart comes after n steps.
# With them it comes after this many times n at the latest, since the tests below notice an earlier need.
_MOST_STEPS_PER_UNKNOWN = 3
# Conjugacy keeps successive gradients at right angles. It is lost once they overlap this much (Powell, 1977).
_MOST_OVERLAP = 0.5
# The rules are asked again after this many steps, and then each time that the number has doubled.
_FIRST_REVIEW = 8
# New weights are worth a restart if their logarithms have changed by this much, in the root mean square.
_LARGE_CHANGE = 1.0


class Directions(NamedTuple):
    """The Polak-Ribière recurrence, with step weights from `network` if there is one."""

    network: NeuroFuzzyNetwork | None

    @property
    def reads_every_step(self) -> bool:
        return reads_every_step(self.network)

    def next(self, x: Tensor, descent: Tensor, rates: Tensor, memory: Memory) -> Direction:
        """Continue the recurrence, or restart it. A restart renews the weights and the count in `memory`."""
        if self.reads_every_step and "alpha" in memory:
            note_step(memory, memory["alpha"] * memory["p"], memory["descent"] - descent)
        continued = self._continue(x, descent, rates, memory)
        if continued is not None:
            return continued
        memory["steps"] = 0
        if self.network is not None:
            memory["weights"] = self._weights(x, descent, memory)
            note_restart(memory, x, descent, self.network)
        return next_direction(descent, descent * memory.get("weights", 1.0) * rates, None)

    def _continue(self, x: Tensor, descent: Tensor, rates: Tensor, memory: Memory) -> Direction | None:
        """Return the direction that builds on the last one, or None if a restart is due."""
        most_steps = int(rates.count_nonzero())
        if self.reads_every_step:
            most_steps *= _MOST_STEPS_PER_UNKNOWN
        if not 0 < memory["steps"] < most_steps:
            return None
        last = Direction(p=memory["p"], descent=memory["descent"], gamma=memory["gamma"])
        weighted = descent * memory.get("weights", 1.0) * rates
        direction = next_direction(descent, weighted, last)
        direction = direction._replace(p=direction.p * (rates > 0))
        # After an inexact line search, a Polak-Ribière direction may point uphill.
        if not dot(direction.p, descent) > 0:
            return None
        if self.reads_every_step:
            lost_conjugacy = dot(weighted, last.descent).abs() > _MOST_OVERLAP * direction.gamma
            if lost_conjugacy or self._weights_are_outdated(x, descent, memory):
                return None
        return direction

    def _weights(self, x: Tensor, descent: Tensor, memory: Memory) -> Tensor:
        assert self.network is not None
        return weights_from(self.network, features(feature_names(self.network), x, descent, memory))

    def _weights_are_outdated(self, x: Tensor, descent: Tensor, memory: Memory) -> bool:
        """Whether a review is due, and the rules would by now give quite other weights."""
        steps = memory["steps"]
        is_power_of_two = steps.bit_count() == 1
        if steps < _FIRST_REVIEW or not is_power_of_two:
            return False
        change = (self._weights(x, descent, memory) / memory.get("weights", 1.0)).log()
        return bool(change.square().mean() > _LARGE_CHANGE**2)
