"""Compiled Polak-Ribière steps with a V-cycle, and the compiled cycle alone."""

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.multilevel import multilevel_steps
from nfnet.kernels.step_state import BETA, STEPS, STOP
from nfnet.kernels.team import room_for_sums, run_together
from nfnet.operators.base import as_array
from nfnet.operators.threads import threads_for
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled
from nfnet.solver.preconditioners.multilevel.in_numba import NumbaLevels

#: A V-cycle costs about as much as this many products with N, which decides how many threads it repays.
_PRODUCTS_PER_CYCLE = 8
_UNUSED = np.empty(0)


def _run_kernel(
    levels: NumbaLevels,
    g: np.ndarray,
    *,
    p: np.ndarray,
    state: np.ndarray,
    metric: np.ndarray = _UNUSED,
    product: np.ndarray = _UNUSED,
    x: np.ndarray = _UNUSED,
    log: np.ndarray = _UNUSED,
) -> float:
    """Run `multilevel_steps`, and return the `unit` that brought g / ℓ to a largest entry of 1.

    The caller holds the levels' lock.
    """
    scaled = g * levels.cycle.inverse_sizes
    largest = max(scaled.max(), -scaled.min())
    unit = 1 / largest if largest else 1.0
    team = threads_for(_PRODUCTS_PER_CYCLE * levels.sizes[0].entries)
    matrix = levels.finest.exact_addresses
    sums = room_for_sums(team)
    run_together(
        multilevel_steps, team, levels.cycle, matrix, unit, metric, g, p, product, x, sums, state, log
    )
    return unit


def apply_cycle(levels: NumbaLevels, g: Tensor) -> Tensor:
    """Return M⁻¹ g, by one V-cycle for each column."""
    columns = levels.to_own_order(as_array(g)[0].T)
    for column in columns:
        with levels.lock:
            unit = _run_kernel(levels, column, p=np.empty(levels.padded_size), state=np.zeros(STEPS + 1))
            column[:] = levels.cycle.result[: len(column)]
        column /= unit
    return torch.from_numpy(levels.to_given_order(columns).T)[None]


class MultilevelStepper:
    """Threads share each step, and the right-hand sides take turns."""

    def __init__(self, levels: NumbaLevels, metric: Tensor) -> None:
        self.levels = levels
        self.metric = levels.to_own_order(raveled(metric))
        #: Each right-hand side's last direction, once a segment has run.
        self.directions: np.ndarray | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        levels = self.levels
        descents = levels.to_own_order(as_array(g)[0].T)
        count = len(descents)
        if self.directions is None:
            self.directions = np.zeros((count, levels.padded_size))
            self.products = np.zeros((count, levels.padded_size))
            self.beta = np.zeros(count)
        changes = np.zeros(descents.shape)
        states = goal.as_states(self.beta)
        logs = np.zeros((count, 2 * goal.steps))
        for column in np.flatnonzero(states[:, STOP] == 0):
            with levels.lock:
                _run_kernel(
                    levels,
                    descents[column],
                    p=self.directions[column],
                    state=states[column],
                    metric=self.metric,
                    product=self.products[column],
                    x=changes[column],
                    log=logs[column],
                )
        self.beta = states[:, BETA]
        return Segment.from_kernel(levels.to_given_order(changes), states, logs)
