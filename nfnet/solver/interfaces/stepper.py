"""What a stepper is: a loop that takes the steps on N d = g between two checks of the true residual.

Those steps are called a *segment*. Within one, progress is judged by the *size* Σ metric |g|² of the gradient
that the recurrence updates. The scalars here have one entry for each vector; see `algebra.arithmetic`.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.step_state import BETA, DROP, GROWTH, IDLE, LEAST, STEPS, STOP, TARGET
from nfnet.operators.base import as_array


class SegmentGoal(NamedTuple):
    """Where a segment ends."""

    #: The vectors that take steps.
    active: Tensor
    #: The vectors that forget their last direction.
    restart: Tensor
    #: The least size so far.
    least: Tensor
    #: A vector stops when its size has fallen to this.
    target: Tensor
    #: It also stops when its size has risen this many times above the least.
    growth: Tensor
    #: It also stops when the squared objective has fallen by this much.
    drop: Tensor
    #: The most steps to take.
    steps: int

    def as_states(self, beta: np.ndarray) -> np.ndarray:
        """Return a kernel's `state` for each vector, one in each row. `beta` is that of the last segment."""
        states = np.zeros((len(beta), STEPS + 1))
        states[:, BETA] = np.where(raveled(self.restart), 0.0, beta)
        states[:, TARGET] = raveled(self.target)
        states[:, DROP] = raveled(self.drop)
        states[:, GROWTH] = raveled(self.growth)
        states[:, LEAST] = raveled(self.least)
        states[:, STOP] = np.where(raveled(self.active), 0.0, IDLE)
        return states


class Segment(NamedTuple):
    """What the steps of a segment did."""

    #: The sum of the steps.
    change: Tensor
    steps: Tensor
    #: Why each vector stopped; see `kernels.step_state`.
    stop: Tensor
    #: ‖g‖² after each step, as ``(steps, members, 1, k)``.
    squares: Tensor
    #: The fall in the squared objective at each step, which is 0 once a vector has stopped.
    falls: Tensor

    @classmethod
    def from_kernel(cls, change: np.ndarray, states: np.ndarray, logs: np.ndarray) -> "Segment":
        """Read a kernel's arrays, which have one row for each vector. `logs` alternates squares and falls."""
        longest = max(1, int(states[:, STEPS].max()))
        log = torch.from_numpy(logs[:, : 2 * longest].T[:, None, None])
        return cls(
            change=torch.from_numpy(change.T)[None],
            steps=torch.from_numpy(states[None, None, :, STEPS]),
            stop=torch.from_numpy(states[None, None, :, STOP]),
            squares=log[0::2],
            falls=log[1::2],
        )


class Stepper(Protocol):
    """Runs segments, and keeps the search direction from one to the next."""

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment: ...


def raveled(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor's entries as a contiguous 1-D array."""
    return np.ascontiguousarray(as_array(tensor).reshape(-1))
