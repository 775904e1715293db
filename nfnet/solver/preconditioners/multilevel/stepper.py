"""The compiled twin of the Polak-Ribière loop with a V-cycle, and the cycle alone."""

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.multilevel import multilevel_steps
from nfnet.kernels.step_state import BETA, STEPS, STOP
from nfnet.kernels.team import run_together
from nfnet.operators.base import as_array
from nfnet.operators.threads import threads_for
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled
from nfnet.solver.preconditioners.multilevel.in_numba import NumbaLevels


def _run(levels: NumbaLevels, metric: np.ndarray, g: np.ndarray, *vectors: np.ndarray) -> float:
    """The vectors are the kernel's p, product, x, state and log. Returns the cycle's unit."""
    scaled = g * levels.inverse_sizes
    unit = 1 / (max(scaled.max(), -scaled.min()) or 1.0)
    matrix, team = levels.finest.exact_addresses, threads_for(8 * levels.sizes[0][1])
    fixed = levels.passes, matrix, levels.ends, levels.inverse_sizes, unit, metric
    run_together(multilevel_steps, team, *fixed, g, *vectors[:3], np.zeros((team, 16)), *vectors[3:])
    return unit


def apply(levels: NumbaLevels, g: Tensor) -> Tensor:
    columns, none = levels.inward(as_array(g)[0].T), np.empty(0)
    for column in columns:
        with levels.lock:
            padded = np.empty(len(levels.ends[0]))
            unit = _run(levels, none, column, padded, none, none, np.zeros(STEPS + 1), none)
            column[:] = levels.ends[1][: len(column)]
        column /= unit
    return torch.from_numpy(levels.outward(columns).T)[None]


class MultilevelStepper:
    """Threads share each step, and the vectors take turns."""

    def __init__(self, levels: NumbaLevels, metric: Tensor) -> None:
        self.levels, self.metric = levels, levels.inward(raveled(metric))
        self.directions: np.ndarray | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        levels = self.levels
        vectors = levels.inward(as_array(g)[0].T)
        if self.directions is None:
            self.directions, self.beta = (
                np.zeros((len(vectors), 2, len(self.levels.ends[0]))),
                np.zeros(len(vectors)),
            )
        states, change = goal.as_states(self.beta), np.zeros(vectors.shape)
        logs = np.zeros((len(vectors), 2 * goal.steps))
        for c in np.flatnonzero(states[:, STOP] == 0):
            with levels.lock:
                _run(levels, self.metric, vectors[c], *self.directions[c], change[c], states[c], logs[c])
        self.beta = states[:, BETA]
        return Segment.from_kernel(levels.outward(change), states, logs)
