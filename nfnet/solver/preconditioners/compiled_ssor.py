"""Compiled Polak-Ribière steps on a sparse matrix, with SSOR. The kernel works on S N S; see `ssor.SSOR`."""

import numpy as np
from torch import Tensor

from nfnet.kernels.lanes import aligned_zeros, as_lanes, lanes_for
from nfnet.kernels.step_state import BETA, IDLE, STEPS, STOP
from nfnet.kernels.sweep import SweepSystem, SweepVectors, sweep_steps
from nfnet.kernels.team import run_each
from nfnet.operators.base import Stored, as_array
from nfnet.operators.sparse import Sparse
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled


def system_with_triangle(lower: Stored, scale: Tensor, weights: Tensor) -> SweepSystem:
    """Return S N S = diag(weights) + lower + lowerᴴ."""
    assert isinstance(lower, Sparse)
    return SweepSystem(
        by_columns=False,
        lower=lower.arrays,
        upper=lower.adjoint().arrays,
        weights=raveled(weights),
        unscale=1 / raveled(scale) ** 2,
    )


def system_by_columns(form: Form, scale: Tensor) -> SweepSystem:
    """Return S N S = (B S)ᴴ (B S) + λ² S², for an N that is too large to form."""
    assert isinstance(form.matrix, Sparse)
    columns = form.matrix.scaled(None, scale).adjoint().arrays
    damping = 0.0 if form.damping is None else float(form.damping)
    unscale = 1 / raveled(scale) ** 2
    return SweepSystem(
        by_columns=True, lower=columns, upper=columns, weights=damping / unscale, unscale=unscale
    )


class SSORStepper:
    """A sweep is sequential, so threads take different right-hand sides, in blocks of one or of eight."""

    def __init__(self, system: SweepSystem, scale: Tensor, metric: Tensor, height: int) -> None:
        """`height` is the number of B's rows."""
        self.system = system
        self.scale = raveled(scale)[:, None]
        self.metric = raveled(metric) * system.unscale
        self.height = height
        #: The last directions of each block, by the block's first column.
        self.directions: dict[int, np.ndarray] = {}

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        descents = as_array(g)[0]
        n, count = descents.shape
        if not self.directions:
            self.beta = np.zeros(count)
        changes = np.zeros(descents.shape, descents.dtype)
        states = goal.as_states(self.beta)
        logs = np.zeros((count, 2 * goal.steps))
        width = lanes_for(count, descents.dtype)
        firsts = [
            first for first in range(0, count, width) if (states[first : first + width, STOP] == 0).any()
        ]
        _, _, entries = self.system.lower
        threads = min(len(firsts), threads_for(2 * len(entries) * goal.steps * len(firsts)))

        def work(thread: int) -> None:
            block = self._work_space(changes, width)
            for first in firsts[thread::threads]:
                columns = slice(first, first + width)
                used = min(width, count - first)
                if first not in self.directions:
                    self.directions[first] = aligned_zeros((n, width), descents.dtype)
                block.x[:] = 0
                np.multiply(descents[:, columns], self.scale, out=block.u[:, :used])
                self._sweep(block, self.directions[first], states[columns], logs[columns])
                np.multiply(block.x[:, :used], self.scale, out=changes[:, columns])

        run_each(work, threads)
        self.beta = states[:, BETA]
        return Segment.from_kernel(changes.T, states, logs)

    def _work_space(self, changes: np.ndarray, width: int) -> SweepVectors:
        """Return one thread's vectors, each with `width` columns."""
        n, count = changes.shape
        by_columns = self.system.by_columns

        def zeros(length: int) -> np.ndarray:
            return aligned_zeros((length, width), changes.dtype)

        return SweepVectors(
            u=zeros(n),
            x=changes if count == 1 else zeros(n),  # One vector needs no copy, which saves its memory.
            p=zeros(n),
            g=zeros(n if by_columns else 0),
            column_sum=zeros(self.height if by_columns else 0),
            image=zeros(self.height if by_columns else 0),
        )

    def _sweep(
        self, block: SweepVectors, directions: np.ndarray, states: np.ndarray, logs: np.ndarray
    ) -> None:
        """Run the kernel on one block, and update its rows of `states` and `logs`. Spare lanes stay idle."""
        used = len(states)
        width = directions.shape[1]
        state = np.zeros((STEPS + 1, width))
        state[STOP] = IDLE
        state[:, :used] = states.T
        log = np.zeros((logs.shape[1], width))
        vectors = SweepVectors._make(as_lanes(vector) for vector in block)
        sweep_steps(self.system, self.metric, vectors, as_lanes(directions), as_lanes(state), as_lanes(log))
        states[:] = state[:, :used].T
        logs[:] = log[:, :used].T
