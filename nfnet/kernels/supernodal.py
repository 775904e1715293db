"""A left-looking supernodal factor L Rᴴ without pivoting: Cholesky's if R = L, and else an LU factor.

A block, or supernode, is a run of columns of L that share their rows. The `Structure` of L is (blocks,
starts, rows, offsets). Block s has the columns from ``blocks[s]`` to ``blocks[s + 1]`` and the sorted rows
``rows[starts[s]:starts[s + 1]]``, its own first. Its entries are a panel, stored by rows from
``panels[offsets[s]]`` on, with each diagonal entry inverted. R has the same structure. If it has panels of
its own they follow L's, and `gap` is the distance from an entry of L to the same one of R. Else `gap` is 0.

The factor's unknown i is the matrix's ``order[i]``, and `place` is the inverse of `order`. `owner` has the
block of each of the factor's columns.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array, Rows, unsigned
from nfnet.kernels.blas import multiply
from nfnet.kernels.compile import kernel, pasted, summing_inlined, summing_kernel
from nfnet.kernels.lanes import load, store, zero

Structure = tuple[Array, Array, Array, Array]
#: An update with fewer multiplications than this takes less time than a call of BLAS. Most of those in the
#: factor of a plane mesh are that small.
_SMALLEST_BLAS_CALL = 1500


@kernel
def find_rows(
    pointers: Array,
    indices: Array,
    order: Array,
    place: Array,
    owner: Array,
    work: Array,
    starts: Array,
    rows: Array,
) -> None:
    """Fill `starts` if `rows` is empty, and else fill `rows`. `work` has three entries for each block.

    Row i is in the blocks on the paths from its entries up the elimination tree, so rows arrive sorted.
    """
    parent = work[0]  # in the elimination tree
    last_row = work[1]
    filled = work[2]
    for s in range(len(parent)):
        parent[s] = -1
        last_row[s] = -1
        filled[s] = 0
    for i in range(len(order)):
        own = owner[i]
        k = pointers[order[i]]
        end = pointers[order[i] + 1]
        s = own
        while True:
            if last_row[s] != i:  # Add the row to block s, and climb.
                if len(rows):
                    rows[starts[s] + filled[s]] = i
                last_row[s] = i
                filled[s] += 1
                if s != own:
                    if parent[s] < 0:
                        parent[s] = own
                    s = parent[s]
            elif k < end:  # This path has met an earlier one, so start from the next entry.
                s = min(owner[place[indices[k]]], own)
                k += 1
            else:
                break
    if not len(rows):
        for s in range(len(parent)):
            starts[s + 1] = starts[s] + filled[s]


@summing_inlined
def _row_product(panels: Array, a: int, b: int, width: int) -> float:
    """Return Σ panels[a + t] conj(panels[b + t])."""
    total = zero(panels)
    for t in range(unsigned(width)):
        total += panels[unsigned(a) + t] * np.conj(panels[unsigned(b) + t])
    return total


class _Update(NamedTuple):
    """What an earlier block subtracts from the current one: its last rows, times the first few of those."""

    low: int  # where those rows start in `rows`
    top: int  # where they start in L's panels
    height: int  # how many there are
    width: int  # how many of them are columns of the current block
    depth: int  # the number of the earlier block's columns


@pasted
def _subtract(
    update: _Update,
    own: int,
    other: int,
    rows: Array,
    row_starts: Array,
    scratch: Array,
    panels: Array,
    blas: int,
) -> None:
    """Apply an update to the triangle at the offset `own` in `panels`, where the other is at `other`."""
    low, top, height, width, depth = update
    left = top + own
    right = top + other
    if height * width * depth >= _SMALLEST_BLAS_CALL and depth > 1:
        for c in range(width):
            for t in range(depth):
                scratch[unsigned(t * width + c)] = np.conj(panels[unsigned(right + c * depth + t)])
        multiply(blas, (height, width, depth), panels, left, scratch)
        for r in range(height):
            target = own + row_starts[rows[low + r]]
            product = unsigned((depth + r) * width)
            for u in range(unsigned(min(r + 1, width))):
                panels[unsigned(target + rows[unsigned(low) + u])] -= scratch[product + u]
        return
    for c in range(width):
        column = own + rows[low + c]
        if depth == 1:  # Most updates in a band's factor are of this kind, which needs no inner loop.
            factor = np.conj(panels[right + c])
            for u in range(unsigned(c), unsigned(height)):
                target = row_starts[rows[unsigned(low) + u]]
                panels[unsigned(target + column)] -= panels[unsigned(left) + u] * factor
            continue
        for r in range(c, height):
            entry = _row_product(panels, left + r * depth, right + c * depth, depth)
            panels[unsigned(row_starts[rows[unsigned(low + r)]] + column)] -= entry


@pasted
def _factor_panel(panels: Array, base: int, height: int, width: int, gap: int) -> float:
    """Factor the updated panel at `base` column by column. Return its growth, as `factorize` does."""
    growth = 0.0
    for c in range(width):
        pivot_row = base + c * width
        pivot = panels[pivot_row + c] - _row_product(panels, pivot_row, pivot_row + gap, c)
        size = abs(pivot) if gap else pivot.real
        if not 0 < size < np.inf:
            return np.inf
        growth = max(growth, size)
        inverse = 1 / np.sqrt(size)
        panels[pivot_row + c] = np.conj(pivot) * (inverse / size)  # L takes the pivot's phase.
        panels[pivot_row + gap + c] = inverse
        for side in range(2 if gap else 1):
            other_row = pivot_row + gap - side * gap
            factor = np.conj(panels[other_row + c])
            for r in range(c + 1, height):
                row = base + side * gap + r * width
                entry = (panels[unsigned(row + c)] - _row_product(panels, row, other_row, c)) * factor
                panels[unsigned(row + c)] = entry
                growth = max(growth, (entry * np.conj(entry)).real)
    return growth


@kernel
def factorize(
    matrix: Rows,
    shift: Array,
    order: Array,
    place: Array,
    structure: Structure,
    owner: Array,
    work: Array,
    row_starts: Array,
    scratch: Array,
    panels: Array,
    blas: int,
) -> float:
    """Fill the zeroed `panels` with the factor of matrix + diag(shift), and return its growth.

    The growth is the largest squared entry of L and R. It is infinite after a pivot that is zero or, with
    R = L, negative. If `panels` has room for R, the matrix has its values in pairs, as from `gram.unite`.

    `work` has three entries for each block. `row_starts` has one for each unknown, such that entry (i, j) of
    the current block is ``panels[row_starts[i] + j]``. `scratch` and `blas` are for `blas.multiply`.
    """
    pointers, indices, values = matrix
    blocks, starts, rows, offsets = structure
    gap = len(panels) - offsets[-1]
    sides = 2 if gap else 1
    growth = 0.0
    # A finished block waits in the linked list of the next block that it updates.
    head = work[0]
    following = work[1]
    cursor = work[2]  # the first of its rows that it has yet to use
    for s in range(len(head)):
        head[s] = -1
    for s in range(len(head)):
        first = blocks[s]
        end = blocks[s + 1]
        width = end - first
        height = starts[s + 1] - starts[s]

        # The panel starts as the matrix's columns, which are the conjugates of its rows.
        for r in range(height):
            row_starts[rows[starts[s] + r]] = offsets[s] + r * width - first
        for j in range(first, end):
            panels[row_starts[j] + j] = shift[order[j]]
            for k in range(pointers[order[j]], pointers[order[j] + 1]):
                i = place[indices[k]]
                if i >= j:
                    panels[row_starts[i] + j] += np.conj(values[sides * k])
                    if gap:
                        panels[gap + row_starts[i] + j] = np.conj(values[2 * k + 1])

        # Each waiting block subtracts its update, and moves to the list of the next block that it updates.
        d = head[s]
        while d >= 0:
            after = following[d]
            depth = blocks[d + 1] - blocks[d]
            low = cursor[d]
            last = starts[d + 1]
            high = low + 1
            while high < last and rows[high] < end:
                high += 1
            top = offsets[d] + (low - starts[d]) * depth
            update = _Update(low=low, top=top, height=last - low, width=high - low, depth=depth)
            for side in range(sides):
                _subtract(update, side * gap, gap - side * gap, rows, row_starts, scratch, panels, blas)
            if high < last:
                target = owner[rows[high]]
                cursor[d] = high
                following[d] = head[target]
                head[target] = d
            d = after

        growth = max(growth, _factor_panel(panels, offsets[s], height, width, gap))
        if growth == np.inf:
            break
        if height > width:
            target = owner[rows[starts[s] + width]]
            cursor[s] = starts[s] + width
            following[s] = head[target]
            head[target] = s
    return growth


@summing_kernel
def substitute(structure: Structure, lower: Array, upper: Array, x: Array) -> None:
    """Overwrite x, which may be eight lanes wide, with (L Rᴴ)⁻¹ x, given the panels of L and of R."""
    blocks, starts, rows, offsets = structure
    # Forward substitution with L.
    for s in range(len(blocks) - 1):
        first = unsigned(blocks[s])
        width = unsigned(blocks[s + 1] - blocks[s])
        top = unsigned(starts[s])
        for r in range(unsigned(starts[s + 1]) - top):
            row = unsigned(offsets[s]) + r * width
            i = rows[top + r]
            total = load(x, i)
            for c in range(min(r, width)):
                total -= lower[row + c] * load(x, first + c)
            store(x, i, lower[row + r] * total if r < width else total)
    # Back substitution with Rᴴ.
    for s in range(len(blocks) - 2, -1, -1):
        first = unsigned(blocks[s])
        width = unsigned(blocks[s + 1] - blocks[s])
        top = unsigned(starts[s])
        for signed_r in range(starts[s + 1] - starts[s] - 1, -1, -1):
            r = unsigned(signed_r)
            row = unsigned(offsets[s]) + r * width
            i = rows[top + r]
            known = load(x, i)
            if r < width:
                known = np.conj(upper[row + r]) * known
                store(x, i, known)
            for c in range(min(r, width)):
                store(x, first + c, load(x, first + c) - np.conj(upper[row + c]) * known)
