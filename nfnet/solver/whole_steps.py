"""NumPy twins of the iteration, for one vector and a factor that is as good as exact, on the CPU.

There a solve is two or three whole steps, and torch's overhead would be most of its time. They apply the
tests of `problems`, and return None for whatever they cannot settle, which the iteration then takes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.solver.answer import Answer
from nfnet.solver.criterion import Criterion

Map = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 8


def length(v: np.ndarray) -> float:
    if v.size > 8192:  # BLAS would wake its threads, which then fight with torch's
        return math.sqrt(np.einsum("i,i", v.ravel().conj(), v.ravel()).real)
    return math.sqrt(np.vdot(v, v).real)


def moderate(dtype: torch.dtype) -> float:
    """Squared norms between this and its inverse need no scaling, and keep the answer within the dtype."""
    return 1e60 if dtype in (torch.float64, torch.complex128) else 1e16


def as_answer(long: np.ndarray, short: np.ndarray, record: np.ndarray, flipped: bool) -> Answer:
    """From ``(members, size, k)`` arrays, and a record with the rows steps, residual and history."""
    u, x = (short, long) if flipped else (long, short)
    status = np.zeros(record.shape[1:], np.int8)
    return Answer(*map(torch.from_numpy, (u, x, status, record[0], record[1], record[2:])))


class _Step(NamedTuple):
    r: np.ndarray
    z: np.ndarray
    error: float
    residual: float
    objective: float


class WholeSteps(ABC):
    couples = True  # see `Request.uncoupled`
    regular = True  # see `Answer.regular`

    @abstractmethod
    def steps(self, v: np.ndarray, long_side: bool, criterion: Criterion) -> Iterator[_Step]: ...

    def solve(
        self,
        f: Tensor | None,
        h: Tensor | None,
        flipped: bool,
        both: bool,
        uncoupled: bool,
        criterion: Criterion,
    ) -> Answer | None:
        """As `Plan.solve`, with α = 1."""
        given = h if f is None else f if h is None else None
        if (
            given is None
            or given.shape[-1] != 1
            or criterion.tol is not None
            or not (uncoupled or self.couples)
        ):
            return None
        long_side = (f is None) == flipped
        if both and not (long_side or self.regular):
            return None
        v = as_array(given)[0, :, 0]
        dtype, v = v.dtype, v.astype(np.promote_types(v.dtype, np.float64), copy=False)
        history, bound = [length(v)], moderate(criterion.data)
        if not 1 / bound < history[0] * history[0] < bound:
            return None
        passed = False
        # A second step costs little, and takes single-precision data far beyond its own rounding.
        first = criterion.aim if criterion.data == criterion.work else criterion.aim**2
        for taken, step in zip(range(1, _MOST_STEPS + 1), self.steps(v, long_side, criterion), strict=False):
            history.append(step.objective)
            # Without full rank a step may gain only a few digits, so one that passes gets another.
            if step.error <= (criterion.accept if taken > 1 and (self.regular or passed) else first):
                r, z = (part.astype(dtype, copy=False)[None, :, None] for part in step[:2])
                record = np.array([taken, step.residual, *history], z.real.dtype).reshape(-1, 1, 1, 1)
                answer = as_answer(r, z, record, flipped)
                answer.regular = self.regular
                return answer
            passed = step.error <= criterion.accept
        return None


@dataclass
class NormalSteps(WholeSteps):
    """Steps with M = N on  r + B z = b,  Bᴴ r - λ² z = c."""

    product: Map
    adjoint: Map
    inverse: Map
    scale: np.ndarray
    damping: float

    def _moved(self, b: Any, r: Any, z: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """After z has moved by `change`: r, the true residual if there is a b, and Bᴴ r."""
        r = r - self.product(change)
        return r, r if b is None or z is change else b - self.product(z), self.adjoint(r)

    def steps(self, v: np.ndarray, long_side: bool, criterion: Criterion) -> Iterator[_Step]:
        damping, scale = self.damping, self.scale
        given = length(v if long_side else v / scale)
        r: Any = v if long_side else 0.0
        z: Any = None
        g = self.adjoint(v) if long_side else -v
        while True:
            change = self.inverse(g)
            z = change if z is None else z + change
            r, true, missed = self._moved(v if long_side else None, r, z, change)
            missed = missed if long_side else missed - v
            g, penalty = (missed - damping * z, damping**0.5 * length(z)) if damping else (missed, 0.0)
            slope, kept = length(g / scale), math.hypot(length(r), penalty)
            if long_side:
                residual, size = length(true), criterion.size_of(given, length(scale * z))
                objective, gap = math.hypot(residual, penalty), length(true - r) / size
                yield _Step(
                    r, z, min(objective / size, max(gap, slope / kept if kept else 0.0)), residual, objective
                )
            else:
                residual = length(missed)
                yield _Step(
                    r, z, slope / criterion.size_of(given, kept), residual, length(g) if damping else residual
                )


class LargeDenseSteps(NormalSteps):
    """The same for a large real B, stored by rows. A step reads it once, on all threads."""

    def __init__(self, B: np.ndarray, inverse: Map, scale: np.ndarray, damping: float) -> None:
        super().__init__(B.dot, lambda v: self._moved(v, v, 0 * scale, 0 * scale)[2], inverse, scale, damping)
        self.B = B

    def _moved(self, b: Any, r: Any, z: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        from nfnet.kernels.dense import step_rows
        from nfnet.kernels.team import run_each

        B, threads = self.B, torch.get_num_threads()
        r, true = r + np.zeros(len(B)), np.zeros(len(B)) if b is None else b.copy()
        shares = np.zeros((threads, B.shape[1] + 8))  # padded, so that no two share a cache line

        def work(rank: int) -> None:
            rows = slice(len(B) * rank // threads, len(B) * (rank + 1) // threads)
            step_rows(B[rows], change, z, r[rows], true[rows], shares[rank])

        run_each(work, threads)
        return r, true, shares.sum(0)[: B.shape[1]]


@dataclass
class RangeSteps(WholeSteps):
    """Steps for a singular B without damping, which stay in the range and so need no null space.

    With F = (N + δ I)⁻¹, N F² N F stands in for N⁺, and B F N F² Bᴴ for (B Bᴴ)⁺. The inner N F projects on
    the range, which removes rounding that F² would divide, or has divided, by δ². On the short side only r is
    found.
    """

    regular = False
    product: Map
    adjoint: Map
    #: Gives F, or None if there is none.
    shifted: Callable[[], Map | None]
    #: Gives the lengths of B's columns for the long side, and else of its rows.
    scale: Callable[[bool], np.ndarray]

    def steps(self, v: np.ndarray, long_side: bool, criterion: Criterion) -> Iterator[_Step]:
        B, adjoint, F = self.product, self.adjoint, self.shifted()
        if F is None:
            return

        def N(z: np.ndarray) -> np.ndarray:
            return adjoint(B(z))

        if long_side:
            fit = NormalSteps(B, adjoint, lambda g: N(F(F(N(F(g))))), self.scale(True), 0.0)
        else:
            fit = NormalSteps(adjoint, B, lambda g: B(F(N(F(F(adjoint(g)))))), self.scale(False), 0.0)
        for step in fit.steps(v, True, criterion):
            yield step if long_side else step._replace(r=step.z, z=np.zeros_like(v))


@dataclass
class SquareSteps(WholeSteps):
    """Steps with A⁻¹ on A z = b, or with A⁻ᴴ on Aᴴ r = c, uncoupled. Each pair is for A, then for Aᴴ."""

    couples = False
    products: tuple[Map, Map]
    inverses: tuple[Map, Map]
    scales: tuple[np.ndarray, np.ndarray]  # of the rows and of the columns, which equilibrate A

    def steps(self, v: np.ndarray, long_side: bool, criterion: Criterion) -> Iterator[_Step]:
        side = 0 if long_side else 1
        rows, columns = self.scales[side], self.scales[1 - side]
        given, g, x, zero = length(rows * v), v, np.zeros_like(v), np.zeros_like(v)
        while True:
            x = x + self.inverses[side](g)
            g = v - self.products[side](x)
            residual, error = length(g), length(rows * g) / criterion.size_of(given, length(x / columns))
            yield _Step(zero if long_side else x, x if long_side else zero, error, residual, residual)
