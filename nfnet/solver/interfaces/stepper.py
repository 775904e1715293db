"""A cycle: the steps on N d = g between two looks at the true residual. Tensors are as in `arithmetic`."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.step_state import BETA, DROP, GROWTH, IDLE, LEAST, STEPS, STOP, TARGET
from nfnet.operators.base import as_array


class SegmentGoal(NamedTuple):
    """Where a cycle ends."""

    active: Tensor
    restart: Tensor  # forget the last direction
    least: Tensor  # of the size Σ metric |g|², so far
    target: Tensor  # for the size
    growth: Tensor  # how far the size may rise above its least
    drop: Tensor  # for the fall in the objective
    steps: int

    def as_states(self, beta: np.ndarray) -> np.ndarray:
        """A kernel's `state` for each column, as (k, rows)."""
        states = np.zeros((len(beta), STEPS + 1))
        states[:, BETA] = np.where(raveled(self.restart), 0.0, beta)
        states[:, TARGET], states[:, DROP] = raveled(self.target), raveled(self.drop)
        states[:, GROWTH], states[:, LEAST] = raveled(self.growth), raveled(self.least)
        states[:, STOP] = np.where(raveled(self.active), 0.0, IDLE)
        return states


class Segment(NamedTuple):
    change: Tensor
    steps: Tensor
    stop: Tensor  # see `kernels.step_state`
    squares: Tensor  # ‖g‖² after each step, as (steps, members, 1, k)
    falls: Tensor  # the fall in the objective at each step; 0 once a vector has stopped

    @classmethod
    def from_kernel(cls, change: np.ndarray, states: np.ndarray, logs: np.ndarray) -> "Segment":
        """From arrays with one row for each column."""
        longest = max(1, int(states[:, STEPS].max()))
        log = torch.from_numpy(logs[:, : 2 * longest].T[:, None, None])
        steps, stop = (torch.from_numpy(states[None, None, :, row]) for row in (STEPS, STOP))
        return cls(torch.from_numpy(change.T)[None], steps, stop, log[0::2], log[1::2])


class Stepper(Protocol):
    """Runs cycles, and keeps the direction from one to the next."""

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment: ...


def raveled(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(tensor).reshape(-1))
