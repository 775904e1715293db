"""Steppers on the Numba kernels, for a sparse matrix on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.lanes import WIDTH, aligned_zeros
from nfnet.kernels.packing import PANEL, Packed, pack
from nfnet.kernels.products import even_cuts
from nfnet.kernels.steps import diagonal_steps
from nfnet.kernels.stops import BETA, DROP, GROWTH, IDLE, LEAST, STEPS, STOP, TARGET
from nfnet.kernels.sweep import sweep_steps
from nfnet.kernels.team import run_each, run_together
from nfnet.operators.base import as_array
from nfnet.operators.sparse import Sparse
from nfnet.solver.normal import Normal
from nfnet.solver.preconditioners import Sweep
from nfnet.solver.steppers import Goal, Leg

_NONZEROS_PER_THREAD = 20_000  # below this a thread's share of a step is shorter than its barriers
_SAMPLE, _NEAR_LINES = 4096, 1024  # entries, and twice the cache lines that they would touch on diagonals
_CACHED_UNKNOWNS = 2**15
_NONZEROS_PER_PAIR = 1.5  # of a thread, for each unknown, to repay copying p beside the product
_WORK_PER_THREAD = 500_000  # nonzeros times steps, to repay starting a thread


def _flat(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(tensor).reshape(-1))


def _threads(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))


def _states(goal: Goal, beta: np.ndarray) -> np.ndarray:
    """A kernel's `state` for each column, as (k, rows)."""
    states = np.zeros((len(beta), STEPS + 1))
    states[:, BETA] = np.where(_flat(goal.restart), 0.0, beta)
    states[:, TARGET], states[:, DROP] = _flat(goal.target), _flat(goal.drop)
    states[:, GROWTH], states[:, LEAST] = _flat(goal.growth), _flat(goal.least)
    states[:, STOP] = np.where(_flat(goal.active), 0.0, IDLE)
    return states


def _leg(change: np.ndarray, states: np.ndarray, logs: np.ndarray) -> Leg:
    """From arrays with one row for each column."""
    longest = max(1, int(states[:, STEPS].max()))
    log = torch.from_numpy(logs[:, : 2 * longest].T[:, None, None])
    steps, stop = (torch.from_numpy(states[None, None, :, row]) for row in (STEPS, STOP))
    return Leg(torch.from_numpy(change.T)[None], steps, stop, log[0::2], log[1::2])


class PackedRows:
    """A matrix's rows, shared out among a team of threads and packed."""

    def __init__(self, matrix: Sparse, hermitian: bool) -> None:
        self.arrays, self.width, self.hermitian = matrix.arrays, matrix.shape[1], hermitian
        sample = self.arrays[1][matrix.pattern.size // 2 :][:_SAMPLE]
        #: Neighbouring rows reach all over vectors that are too long for the fastest cache.
        self.scattered = len(np.unique(sample >> 3)) > _NEAR_LINES
        self.shares: list[Packed] = []

    def share_out(self, team: int) -> None:
        """Set `shares`, with equal numbers of nonzeros, and `bounds`, the columns that each touches."""
        if len(self.shares) == team:
            return
        pointers, indices, _ = self.arrays
        cuts = even_cuts(pointers, team)
        paired = (
            self.scattered and not self.hermitian and len(indices) >= _NONZEROS_PER_PAIR * team * self.width
        )
        self.shares, self.bounds, shares = [], np.zeros((team, 2), np.uint64), {}

        def work(rank: int) -> None:
            start, end = cuts[rank : rank + 2]
            shares[rank] = pack(self.arrays, start, end, self.width, not self.scattered, paired)
            if team > 1 and len(touched := indices[pointers[start] : pointers[end]]):
                self.bounds[rank] = touched.min(), touched.max() + 1

        run_each(work, team)
        self.shares = [shares[rank] for rank in range(team)]


class DiagonalStepper:
    """Threads share each step of one vector, or take a vector each when there are several."""

    def __init__(self, normal: Normal, rows: PackedRows, inverse: Tensor | None, metric: Tensor) -> None:
        self.rows = rows
        self.damping = 0.0 if normal.damping is None else float(normal.damping)
        self.inverse = np.empty(0) if inverse is None else _flat(inverse)
        self.metric = _flat(metric)
        self.p: np.ndarray | None = None

    def run(self, g: Tensor, goal: Goal) -> Leg:
        vectors, rows = as_array(g)[0].T.copy(), self.rows
        if self.p is None:
            self.p, self.beta = np.zeros_like(vectors), np.zeros(len(vectors))
        p, n, nonzeros = self.p, vectors.shape[1], len(rows.arrays[1])
        states, change = _states(goal, self.beta), np.zeros_like(vectors)
        logs = np.zeros((len(vectors), 2 * goal.steps))
        columns = np.flatnonzero(states[:, STOP] == 0)
        threads = _threads(nonzeros * goal.steps * len(columns))
        callers = min(threads, len(columns))
        # Each thread of a team adds a vector to the memory, and to the work of summing the shares.
        team = max(1, min(threads // callers, nonzeros // _NONZEROS_PER_THREAD, max(2, nonzeros // n)))
        rows.share_out(team)
        fixed = rows.bounds, rows.hermitian, rows.scattered and n > _CACHED_UNKNOWNS, self.damping

        def work(caller: int) -> None:
            products = np.zeros((1 if rows.hermitian else team, n), vectors.dtype)
            spaces = aligned_zeros((team, PANEL + 2 * n * rows.shares[0].paired), vectors.dtype)

            def member(rank: int, counters: np.ndarray, *vector: np.ndarray) -> None:
                own = rows.arrays, rows.shares[rank], spaces[rank]
                diagonal_steps(rank, counters, *own, *fixed, self.inverse, self.metric, *vector)

            for c in columns[caller::callers]:
                partial = np.zeros((team, 16))
                run_together(member, team, vectors[c], p[c], change[c], products, partial, states[c], logs[c])

        run_each(work, callers)
        self.beta = states[:, BETA]
        return _leg(change, states, logs)


class SweepArrays:
    """What the kernel reads of a sweep, scaled so that D = I."""

    def __init__(self, sweep: Sweep, matrix: Sparse) -> None:
        normal = sweep.normal
        self.scale, self.by_columns = _flat(sweep.scale), not normal.triangle[1]
        self.unscale, self.height = 1 / self.scale**2, matrix.shape[0]
        if self.by_columns:
            parts: list[Any] = [matrix.scaled(None, sweep.scale).adjoint()] * 2
            self.weights = (0.0 if normal.damping is None else float(normal.damping)) / self.unscale
        else:
            parts, self.weights = [sweep.lower, sweep.lower.adjoint()], _flat(sweep.weights)
        self.rows = [part.arrays for part in parts]
        del normal.triangle  # its memory is of no more use; it is formed again if anything asks


class SweepStepper:
    """A sweep is sequential, so threads take different vectors, eight at a time where there are many."""

    def __init__(self, arrays: SweepArrays, metric: Tensor) -> None:
        self.arrays, self.metric = arrays, _flat(metric) * arrays.unscale
        self.directions: dict[int, np.ndarray] = {}

    def run(self, g: Tensor, goal: Goal) -> Leg:
        vectors, fixed = as_array(g)[0], self.arrays
        n, count = vectors.shape
        if not self.directions:
            self.beta = np.zeros(count)
        states, logs = _states(goal, self.beta), np.zeros((count, 2 * goal.steps))
        change = np.zeros(vectors.shape, vectors.dtype)
        width = WIDTH if count > 2 and not g.is_complex() else 1
        groups = [c for c in range(0, count, width) if (states[c : c + width, STOP] == 0).any()]
        threads = min(len(groups), _threads(len(fixed.rows[0][2]) * goal.steps * len(groups) * 2))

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
        return _leg(change.T, states, logs)
