"""A sparse Cholesky or LU factor whose time and memory are known before it is computed."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nfnet.kernels.blas import product_address
from nfnet.kernels.gram import lower_gram, mirror, unite
from nfnet.kernels.inverse import invert, quadratic_forms
from nfnet.kernels.lanes import WIDTH, aligned_zeros
from nfnet.kernels.ordering import minimum_degree, workspace
from nfnet.kernels.supernodal import factorize, find_rows, substitute

Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]  # pointers, indices and values
_WIDEST_BLOCK = 48  # wider ones are split, so that BLAS does most of their work


class Ordering(NamedTuple):
    """`order` is None if the factor passed a limit; the counts are then lower bounds."""

    order: np.ndarray | None
    blocks: np.ndarray
    entries: float
    flops: float


class Cholesky(NamedTuple):
    panels: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]


def _standard(matrix: Matrix) -> Matrix:
    """With the one kind of index that the kernels here are compiled for."""
    return matrix[0].astype(np.int64, copy=False), matrix[1].astype(np.uint32, copy=False), matrix[2]


def gram(matrix: Matrix, adjoint: Matrix, products: float) -> Matrix:
    """The lower triangle of BᴴB, from B, Bᴴ and the sum of the squared lengths of B's rows."""
    n = len(adjoint[0]) - 1
    size = int(min(products + len(matrix[1]), n * (n + 1))) // 2 + 1
    lower = np.empty(n + 1, np.int64), np.empty(size, np.uint32), np.empty(size, matrix[2].dtype)
    lower_gram(matrix, adjoint, np.full(n, -1, np.int64), lower)
    return lower


def hermitian(matrix: Matrix, scale: np.ndarray) -> Matrix:
    """diag(scale) H diag(scale), where H is the Hermitian matrix with this one's lower triangle."""
    ends, size = np.zeros(len(scale) + 2, np.int64), 2 * int(matrix[0][-1])
    mirrored = ends, np.empty(size, np.uint32), np.empty(size, matrix[2].dtype)
    mirror(_standard(matrix), scale, mirrored)
    return ends[:-1], mirrored[1][: ends[-2]], mirrored[2][: ends[-2]]


def united(matrix: Matrix, adjoint: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """diag(rows) A diag(columns) on the pattern of A + Aᴴ, for `Analysis.factor_unsymmetric`."""
    ends, size = np.empty(len(rows) + 1, np.int64), 2 * len(matrix[1])
    both = ends, np.empty(size, np.uint32), np.zeros(2 * size, matrix[2].dtype)
    unite(matrix, adjoint, rows, columns, both)
    return ends, both[1][: ends[-1]], both[2]


def order_within(matrix: Matrix, entries: float, flops: float) -> Ordering:
    """A fill-reducing order for a matrix with a symmetric pattern."""
    n = len(matrix[0]) - 1
    order, blocks = np.empty(n, np.int64), np.empty(n + 1, np.int64)
    count, entries, flops = minimum_degree(
        *matrix[:2], *workspace(n, len(matrix[1])), order, blocks, float(entries), float(flops)
    )
    return Ordering(order if count >= 0 else None, blocks[: count + 1], entries, flops)


class Analysis:
    """The structure of the factor of a matrix with a symmetric pattern, in a given order."""

    def __init__(self, matrix: Matrix, order: np.ndarray, blocks: np.ndarray) -> None:
        self.matrix, self.order = matrix, order
        self.place = np.empty_like(order)
        self.place[order] = np.arange(len(order))
        wide = np.flatnonzero(blocks[1:] - blocks[:-1] > _WIDEST_BLOCK)
        if len(wide):
            cuts = [np.arange(blocks[s] + _WIDEST_BLOCK, blocks[s + 1], _WIDEST_BLOCK) for s in wide]
            blocks = np.sort(np.concatenate([blocks, *cuts]))
        widths = blocks[1:] - blocks[:-1]
        self.owner = np.repeat(np.arange(len(widths)), widths)
        starts, offsets = np.zeros_like(blocks), np.zeros_like(blocks)
        given = (
            *self.matrix[:2],
            order,
            self.place,
            blocks,
            self.owner,
            np.empty((3, len(widths)), np.int64),
            starts,
        )
        find_rows(*given, np.empty(0, np.uint32))
        rows = np.empty(starts[-1], np.uint32)
        find_rows(*given, rows)
        heights = starts[1:] - starts[:-1]
        np.cumsum(heights * widths, out=offsets[1:])
        self.structure, self.scratch = (
            (blocks, starts, rows, offsets),
            (heights.max() + _WIDEST_BLOCK) * _WIDEST_BLOCK,
        )

    def of(self, matrix: Any) -> "Analysis":
        """The same structure, for other values on the same pattern."""
        other = copy.copy(self)
        other.matrix = matrix
        return other

    def factor(self, shift: np.ndarray) -> "Cholesky | None":
        """Of the Hermitian matrix plus diag(shift), or None if that is not positive definite."""
        (panels,), growth = self._panels(shift, 1)
        return Cholesky(panels, partial(self._solve, panels, panels)) if growth < math.inf else None

    def inverse(self, panels: np.ndarray) -> np.ndarray:
        """From a Cholesky factor, the inverse's entries in the same places."""
        tallest, entries = int(np.diff(self.structure[1]).max()), panels.copy()
        spaces = (
            np.empty(tallest**2, panels.dtype),
            np.empty(tallest, panels.dtype),
            np.empty(tallest, np.int64),
        )
        invert(self.structure, self.owner, entries, *spaces)
        return entries

    def diagonal_of(self, entries: np.ndarray) -> np.ndarray:
        (blocks, _, _, offsets), own = self.structure, self.owner[self.place]
        return entries[offsets[own] + (self.place - blocks[own]) * (np.diff(blocks)[own] + 1)].real

    def quadratic_forms(self, entries: np.ndarray, matrix: Matrix) -> np.ndarray:
        forms = np.empty(len(matrix[0]) - 1)
        quadratic_forms(self.structure, self.owner, self.place, entries, _standard(matrix), forms)
        return forms

    def factor_unsymmetric(self) -> tuple[Callable[[np.ndarray, bool], np.ndarray], float]:
        """Solves with a `united` matrix or its adjoint, and the factor's largest squared entry."""
        panels, growth = self._panels(np.zeros(len(self.order)), 2)
        return lambda v, adjoint: self._solve(panels[int(adjoint)], panels[1 - adjoint], v), growth

    def _panels(self, shift: np.ndarray, sides: int) -> tuple[np.ndarray, float]:
        structure, order, dtype = self.structure, self.order, self.matrix[2].dtype
        panels, work = (
            np.zeros(sides * structure[3][-1], dtype),
            np.empty((3, len(structure[0]) - 1), np.int64),
        )
        spaces = work, np.empty_like(order), np.empty(self.scratch, dtype)
        growth = factorize(
            self.matrix,
            shift,
            order,
            self.place,
            structure,
            self.owner,
            *spaces,
            panels,
            product_address(dtype),
        )
        return panels.reshape(sides, -1), growth

    def _solve(self, lower: np.ndarray, upper: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        structure, order, place, dtype = self.structure, self.order, self.place, lower.dtype
        if vectors.ndim == 1:
            x = vectors.take(order)
            substitute(structure, lower, upper, x)
            return x.take(place)
        n, count = vectors.shape
        width = WIDTH if count > 2 and dtype.kind != "c" else 1
        x, result = aligned_zeros((n, width), dtype), np.empty((n, count), dtype)
        for first in range(0, count, width):
            used = min(width, count - first)
            x[:, :used] = vectors[:, first : first + used].take(order, axis=0)
            substitute(structure, lower, upper, x if width > 1 else x[:, 0])
            result[:, first : first + used] = x[:, :used].take(place, axis=0)
        return result
