"""A sparse Cholesky or LU factor whose time and memory are known before it is computed.

It is made in three stages: `order_within` orders the unknowns, `Analysis` finds the factor's structure, and
its methods compute the values. `kernels.supernodal` describes the arrays.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Rows
from nfnet.kernels.blas import product_address
from nfnet.kernels.gram import lower_gram, mirror, unite
from nfnet.kernels.inverse import invert, quadratic_forms
from nfnet.kernels.lanes import aligned_zeros, as_lanes, lanes_for
from nfnet.kernels.ordering import minimum_degree, workspace
from nfnet.kernels.supernodal import Structure, factorize, find_rows, substitute

#: Wider blocks are split. A block is factored within itself by plain loops, and updates others through BLAS.
#: This matters for meshes in three dimensions, whose last blocks are wide.
_WIDEST_BLOCK = 48


class Ordering(NamedTuple):
    """A fill-reducing order, with the size and the cost of its factor."""

    order: np.ndarray | None  # None if the factor passed a limit. The counts are then lower bounds.
    blocks: np.ndarray  # the bounds of the runs of pivots that share their rows
    entries: float
    flops: float


class Cholesky(NamedTuple):
    panels: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]


def _with_standard_indices(matrix: Rows) -> Rows:
    """Convert the indices to one type, so that the kernels are compiled only once."""
    pointers, indices, values = matrix
    return pointers.astype(np.int64, copy=False), indices.astype(np.uint32, copy=False), values


def gram(matrix: Rows, adjoint: Rows, products: float) -> Rows:
    """Return the lower triangle of BᴴB, given B, Bᴴ and the sum of the squared lengths of B's rows."""
    _, indices, values = matrix
    adjoint_pointers, _, _ = adjoint
    n = len(adjoint_pointers) - 1
    most_entries = int(min(products + len(indices), n * (n + 1))) // 2 + 1
    lower = np.empty(n + 1, np.int64), np.empty(most_entries, np.uint32), np.empty(most_entries, values.dtype)
    lower_gram(matrix, adjoint, np.full(n, -1, np.int64), lower)
    return lower


def hermitian(matrix: Rows, scale: np.ndarray) -> Rows:
    """Return diag(scale) H diag(scale), where H is the Hermitian matrix with this one's lower triangle."""
    given_pointers, _, given_values = matrix
    most_entries = 2 * int(given_pointers[-1])
    cursors = np.zeros(len(scale) + 2, np.int64)
    indices = np.empty(most_entries, np.uint32)
    values = np.empty(most_entries, given_values.dtype)
    mirror(_with_standard_indices(matrix), scale, (cursors, indices, values))
    pointers = cursors[:-1]
    return pointers, indices[: pointers[-1]], values[: pointers[-1]]


def united(matrix: Rows, adjoint: Rows, rows: np.ndarray, columns: np.ndarray) -> Rows:
    """Return diag(rows) A diag(columns) on the pattern of A + Aᴴ, for `Analysis.factor_unsymmetric`."""
    _, _, values = matrix
    most_entries = 2 * len(values)
    pointers = np.empty(len(rows) + 1, np.int64)
    indices = np.empty(most_entries, np.uint32)
    pairs = np.zeros(2 * most_entries, values.dtype)
    unite(matrix, adjoint, rows, columns, (pointers, indices, pairs))
    return pointers, indices[: pointers[-1]], pairs


def order_within(matrix: Rows, entries: float, flops: float) -> Ordering:
    """Order a matrix with a symmetric pattern, unless its factor would exceed so many entries or flops."""
    pointers, indices, _ = matrix
    n = len(pointers) - 1
    order = np.empty(n, np.int64)
    blocks = np.empty(n + 1, np.int64)
    table, lists = workspace(n, len(indices))
    count, entries, flops = minimum_degree(
        pointers, indices, table, lists, order, blocks, float(entries), float(flops)
    )
    return Ordering(
        order=order if count >= 0 else None, blocks=blocks[: count + 1], entries=entries, flops=flops
    )


def _split_wide(blocks: np.ndarray) -> np.ndarray:
    """Return the blocks' bounds with cuts added, so that none is wider than `_WIDEST_BLOCK`."""
    wide = np.flatnonzero(blocks[1:] - blocks[:-1] > _WIDEST_BLOCK)
    cuts = [np.arange(blocks[s] + _WIDEST_BLOCK, blocks[s + 1], _WIDEST_BLOCK) for s in wide]
    return np.sort(np.concatenate([blocks, *cuts]))


class Analysis:
    """The structure of the factor of a matrix with a symmetric pattern, in a given order."""

    def __init__(self, matrix: Rows, order: np.ndarray, blocks: np.ndarray) -> None:
        self.matrix: Rows | None = matrix
        self.order = order
        self.place = np.empty_like(order)
        self.place[order] = np.arange(len(order))
        blocks = _split_wide(blocks)
        widths = blocks[1:] - blocks[:-1]
        self.owner = np.repeat(np.arange(len(widths)), widths)

        # The first pass counts each block's rows, and the second lists them.
        pointers, indices, _ = matrix
        starts = np.zeros_like(blocks)
        work = np.empty((3, len(widths)), np.int64)
        find_rows(pointers, indices, order, self.place, self.owner, work, starts, np.empty(0, np.uint32))
        rows = np.empty(starts[-1], np.uint32)
        find_rows(pointers, indices, order, self.place, self.owner, work, starts, rows)

        heights = starts[1:] - starts[:-1]
        offsets = np.zeros_like(blocks)
        np.cumsum(heights * widths, out=offsets[1:])
        self.structure: Structure = blocks, starts, rows, offsets
        #: The size of the work space for the largest update.
        self.scratch = (heights.max() + _WIDEST_BLOCK) * _WIDEST_BLOCK

    def of(self, matrix: Rows | None) -> "Analysis":
        """Return the same structure with other values on the same pattern, or with none, to be kept."""
        other = copy.copy(self)
        other.matrix = matrix
        return other

    def factor(self, shift: np.ndarray) -> Cholesky | None:
        """Factor the Hermitian matrix plus diag(shift). Return None if that is not positive definite."""
        (panels,), growth = self._factorize(shift, triangles=1)
        if growth < math.inf:
            return Cholesky(panels=panels, solve=partial(self._solve, panels, panels))
        return None

    def factor_unsymmetric(self) -> tuple[Callable[[np.ndarray, bool], np.ndarray], float]:
        """Factor a `united` matrix as L Rᴴ. Return ``solve(v, adjoint)``, and the largest squared entry."""
        (L, R), growth = self._factorize(np.zeros(len(self.order)), triangles=2)

        def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
            return self._solve(R, L, v) if adjoint else self._solve(L, R, v)

        return solve, growth

    def inverse(self, panels: np.ndarray) -> np.ndarray:
        """Return the inverse's entries in the places of a Cholesky factor's `panels`."""
        _, starts, _, _ = self.structure
        tallest = int(np.diff(starts).max())
        entries = panels.copy()
        dense = np.empty(tallest**2, panels.dtype)
        column = np.empty(tallest, panels.dtype)
        invert(self.structure, self.owner, entries, dense, column, np.empty(tallest, np.int64))
        return entries

    def diagonal_of(self, entries: np.ndarray) -> np.ndarray:
        """Return the diagonal of an `inverse`, in the matrix's own order."""
        blocks, _, _, offsets = self.structure
        block = self.owner[self.place]
        column_in_block = self.place - blocks[block]
        width = np.diff(blocks)[block]
        return entries[offsets[block] + column_in_block * (width + 1)].real

    def quadratic_forms(self, entries: np.ndarray, matrix: Rows) -> np.ndarray:
        """Return a N⁻¹ aᴴ for each row a of `matrix`, given the entries of N's `inverse`."""
        pointers, _, _ = matrix
        forms = np.empty(len(pointers) - 1)
        quadratic_forms(
            self.structure, self.owner, self.place, entries, _with_standard_indices(matrix), forms
        )
        return forms

    def _factorize(self, shift: np.ndarray, triangles: int) -> tuple[np.ndarray, float]:
        """Return a row of panels for each triangle, and the growth; see `kernels.supernodal.factorize`."""
        assert self.matrix is not None
        _, _, values = self.matrix
        blocks, _, _, offsets = self.structure
        panels = np.zeros(triangles * offsets[-1], values.dtype)
        growth = factorize(
            self.matrix,
            shift,
            self.order,
            self.place,
            self.structure,
            self.owner,
            np.empty((3, len(blocks) - 1), np.int64),
            np.empty_like(self.order),
            np.empty(self.scratch, values.dtype),
            panels,
            product_address(values.dtype),
        )
        return panels.reshape(triangles, -1), growth

    def _solve(self, lower: np.ndarray, upper: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Solve with lower · upperᴴ, for one vector or for the columns of a matrix."""
        if vectors.ndim == 1:  # For a small factor, the copies below would take as long as the solve.
            x = vectors.take(self.order)
            substitute(self.structure, lower, upper, x)
            return x.take(self.place)
        n, count = vectors.shape
        width = lanes_for(count, lower.dtype)
        x = aligned_zeros((n, width), lower.dtype)
        solutions = np.empty((n, count), lower.dtype)
        for first in range(0, count, width):
            used = min(width, count - first)
            x[:, :used] = vectors[:, first : first + used].take(self.order, axis=0)
            substitute(self.structure, lower, upper, as_lanes(x))
            solutions[:, first : first + used] = x[:, :used].take(self.place, axis=0)
        return solutions
