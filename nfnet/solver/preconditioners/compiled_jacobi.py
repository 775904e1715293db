"""Compiled Polak-Ribière steps on a sparse matrix, with Jacobi's preconditioner or with none."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from nfnet.kernels.lanes import WIDTH, aligned_zeros
from nfnet.kernels.packing import PANEL, Packed, pack
from nfnet.kernels.products import even_cuts
from nfnet.kernels.step_state import BETA, STOP
from nfnet.kernels.steps import DiagonalSystem, diagonal_steps
from nfnet.kernels.team import room_for_sums, run_each, run_together
from nfnet.operators.base import as_array
from nfnet.operators.sparse import Sparse
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled

#: With fewer nonzeros than this, a thread's share of a step takes less time than its barriers.
_NONZEROS_PER_THREAD = 20_000
#: A matrix is scattered if this many successive entries touch more than so many cache lines of a vector,
#: which is twice as many as they would touch on diagonals. A random matrix is, and a stencil is not.
_SAMPLED_ENTRIES = 4096
_MOST_NEAR_LINES = 1024
#: Vectors up to this length stay in a core's cache, where fetching their entries ahead would only cost time.
#: On a random matrix with a million unknowns it saves a third of a step.
_CACHED_UNKNOWNS = 2**15
#: A thread needs this many nonzeros for each unknown to repay copying p beside its share of the product.
#: A tall random matrix has that many, and a wide one has not.
_NONZEROS_PER_PAIR = 1.5


class Shares(NamedTuple):
    """A matrix's rows, divided among a team so that each thread has the same number of nonzeros."""

    packed: list[Packed]
    bounds: np.ndarray  # for each thread, the range of columns that its rows touch


class PackedRows:
    """Packs a matrix's rows for a team of threads, and keeps them until the team's size changes."""

    def __init__(self, matrix: Sparse, hermitian: bool) -> None:
        self.arrays = matrix.arrays
        self.width = matrix.shape[1]
        self.hermitian = hermitian
        _, indices, _ = self.arrays
        sample = indices[len(indices) // 2 :][:_SAMPLED_ENTRIES]
        #: Whether neighbouring rows reach all over vectors that are too long for the fastest cache.
        self.scattered = len(np.unique(sample // WIDTH)) > _MOST_NEAR_LINES
        self._shares: Shares | None = None

    def shares(self, team: int) -> Shares:
        if self._shares is None or len(self._shares.packed) != team:
            self._shares = None  # The old copy is freed before the new one is made.
            self._shares = self._pack(team)
        return self._shares

    def _pack(self, team: int) -> Shares:
        pointers, indices, _ = self.arrays
        cuts = even_cuts(pointers, team)
        repays_pairs = len(indices) >= _NONZEROS_PER_PAIR * team * self.width
        paired = self.scattered and not self.hermitian and repays_pairs
        packed: dict[int, Packed] = {}
        bounds = np.zeros((team, 2), np.uint64)

        def work(rank: int) -> None:
            start, end = cuts[rank : rank + 2]
            packed[rank] = pack(self.arrays, start, end, self.width, banded=not self.scattered, paired=paired)
            columns = indices[pointers[start] : pointers[end]]
            if team > 1 and len(columns):
                bounds[rank] = columns.min(), columns.max() + 1

        run_each(work, team)
        return Shares(packed=[packed[rank] for rank in range(team)], bounds=bounds)


class JacobiStepper:
    """Threads share each step for one right-hand side. Several right-hand sides get a team each."""

    def __init__(self, form: Form, rows: PackedRows, inverse: Tensor | None, metric: Tensor) -> None:
        """`inverse` is the diagonal of M⁻¹, or None for ones."""
        self.rows = rows
        self.damping = 0.0 if form.damping is None else float(form.damping)
        self.inverse = np.empty(0) if inverse is None else raveled(inverse)
        self.metric = raveled(metric)
        #: Each right-hand side's last direction, once a segment has run.
        self.directions: np.ndarray | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        descents = as_array(g)[0].T.copy()
        count, n = descents.shape
        if self.directions is None:
            self.directions = np.zeros_like(descents)
            self.beta = np.zeros(count)
        directions = self.directions
        changes = np.zeros_like(descents)
        states = goal.as_states(self.beta)
        logs = np.zeros((count, 2 * goal.steps))
        active = np.flatnonzero(states[:, STOP] == 0)
        teams, team_size = self._teams(len(active), goal.steps)
        shares = self.rows.shares(team_size)
        system = self._system(shares)

        def run_team(index: int) -> None:
            products = np.zeros((1 if system.hermitian else team_size, n), descents.dtype)
            room_for_pairs = 2 * n if shares.packed[0].paired else 0
            spaces = aligned_zeros((team_size, PANEL + room_for_pairs), descents.dtype)
            partial_sums = room_for_sums(team_size)

            def member(rank: int, counters: np.ndarray, column: int) -> None:
                diagonal_steps(
                    rank,
                    counters,
                    system,
                    shares.packed[rank],
                    spaces[rank],
                    descents[column],
                    directions[column],
                    changes[column],
                    products,
                    partial_sums,
                    states[column],
                    logs[column],
                )

            for column in active[index::teams]:
                run_together(member, team_size, column)

        run_each(run_team, teams)
        self.beta = states[:, BETA]
        return Segment.from_kernel(changes, states, logs)

    def _teams(self, right_hand_sides: int, steps: int) -> tuple[int, int]:
        """Return the number of teams, and the number of threads in each."""
        _, indices, _ = self.rows.arrays
        nonzeros = len(indices)
        threads = threads_for(nonzeros * steps * right_hand_sides)
        teams = min(threads, right_hand_sides)
        # Each thread of a team sums into a vector of its own, and together those should not outweigh A.
        most_vectors = max(2, nonzeros // self.rows.width)
        return teams, max(1, min(threads // teams, nonzeros // _NONZEROS_PER_THREAD, most_vectors))

    def _system(self, shares: Shares) -> DiagonalSystem:
        return DiagonalSystem(
            matrix=self.rows.arrays,
            hermitian=self.rows.hermitian,
            damping=self.damping,
            bounds=shares.bounds,
            distant=self.rows.scattered and self.rows.width > _CACHED_UNKNOWNS,
            inverse=self.inverse,
            metric=self.metric,
        )
