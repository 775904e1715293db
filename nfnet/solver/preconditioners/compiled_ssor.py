"""The compiled twin of the Polak-Ribière loop with SSOR, for a sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from nfnet.kernels.lanes import WIDTH, aligned_zeros
from nfnet.kernels.step_state import BETA, IDLE, STEPS, STOP
from nfnet.kernels.sweep import sweep_steps
from nfnet.kernels.team import run_each
from nfnet.operators.base import Stored, as_array
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled


class SSORArrays:
    """What the kernel reads of a sweep, scaled so that D = I."""

    def __init__(self, form: Form, scale: Tensor, weights: Tensor, lower: Callable[[], Stored]) -> None:
        matrix = form.matrix
        self.scale, self.by_columns = raveled(scale), not form.triangle[1]
        self.unscale, self.height = 1 / self.scale**2, matrix.shape[0]
        if self.by_columns:
            parts: list[Any] = [matrix.scaled(None, scale).adjoint()] * 2
            self.weights = (0.0 if form.damping is None else float(form.damping)) / self.unscale
        else:
            parts, self.weights = [lower(), lower().adjoint()], raveled(weights)
        self.rows = [part.arrays for part in parts]
        del form.triangle  # its memory is of no more use; it is formed again if anything asks


class SSORStepper:
    """A sweep is sequential, so threads take different vectors, eight at a time where there are many."""

    def __init__(self, arrays: SSORArrays, metric: Tensor) -> None:
        self.arrays, self.metric = arrays, raveled(metric) * arrays.unscale
        self.directions: dict[int, np.ndarray] = {}

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        vectors, fixed = as_array(g)[0], self.arrays
        n, count = vectors.shape
        if not self.directions:
            self.beta = np.zeros(count)
        states, logs = goal.as_states(self.beta), np.zeros((count, 2 * goal.steps))
        change = np.zeros(vectors.shape, vectors.dtype)
        width = WIDTH if count > 2 and not g.is_complex() else 1
        groups = [c for c in range(0, count, width) if (states[c : c + width, STOP] == 0).any()]
        threads = min(len(groups), threads_for(len(fixed.rows[0][2]) * goal.steps * len(groups) * 2))

        def work(thread: int) -> None:
            u, p = (aligned_zeros((n, width), vectors.dtype) for _ in range(2))
            x = change if count == 1 else aligned_zeros((n, width), vectors.dtype)
            spare = [
                aligned_zeros((size * fixed.by_columns, width), vectors.dtype)
                for size in (n, fixed.height, fixed.height)
            ]
            for first in groups[thread::threads]:
                group, used = slice(first, first + width), min(width, count - first)
                if first not in self.directions:
                    self.directions[first] = aligned_zeros((n, width), vectors.dtype)
                state, log = np.zeros((STEPS + 1, width)), np.zeros((2 * goal.steps, width))
                state[STOP] = IDLE
                state[:, :used], x[:] = states[group].T, 0
                np.multiply(vectors[:, group], fixed.scale[:, None], out=u[:, :used])
                arrays = [
                    a if width > 1 else a[:, 0] for a in (u, self.directions[first], x, p, *spare, state, log)
                ]
                sweep_steps(fixed.by_columns, *fixed.rows, fixed.weights, fixed.unscale, self.metric, *arrays)
                np.multiply(x[:, :used], fixed.scale[:, None], out=change[:, group])
                states[group], logs[group] = state[:, :used].T, log[:, :used].T

        run_each(work, threads)
        self.beta = states[:, BETA]
        return Segment.from_kernel(change.T, states, logs)
