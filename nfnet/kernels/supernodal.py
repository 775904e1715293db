"""A left-looking supernodal factor L Rᴴ without pivoting: Cholesky's if R = L, and else an LU factor.

Block s has the columns ``blocks[s]:blocks[s + 1]`` of L and the sorted rows
``rows[starts[s]:starts[s + 1]]``, its own first. Its entries are a row-major panel at ``offsets[s]``, with
each diagonal entry inverted. R has the same structure, and its panels follow L's if it has its own.
"""

from typing import Any

import numpy as np

from nfnet.kernels.blas import multiply
from nfnet.kernels.compile import kernel, summing_inlined, summing_kernel
from nfnet.kernels.lanes import load, store, zero

Array = np.ndarray
_SMALLEST_BLAS_CALL = 1500  # multiplications
_U: Any = np.uint64  # an unsigned index needs no test for a negative value, and so lets a loop vectorize


@kernel
def find_rows(
    pointers: Array,
    indices: Array,
    order: Array,
    place: Array,
    blocks: Array,
    owner: Array,
    work: Array,
    starts: Array,
    rows: Array,
) -> None:
    """Count each block's rows into ``starts[1:]`` if `rows` is empty, and else write them from `starts` on.

    Row i is in the blocks on the paths from its entries up the elimination tree, so rows arrive sorted.
    """
    parent, seen, filled = work[0], work[1], work[2]
    for s in range(len(parent)):
        parent[s], seen[s], filled[s] = -1, -1, 0
    for i in range(len(order)):
        own, k, last = owner[i], pointers[order[i]], pointers[order[i] + 1]
        s = own
        while True:
            if seen[s] != i:
                if len(rows):
                    rows[starts[s] + filled[s]] = i
                seen[s] = i
                filled[s] += 1
                if s != own:
                    if parent[s] < 0:
                        parent[s] = own
                    s = parent[s]
            elif k < last:
                s, k = min(owner[place[indices[k]]], own), k + 1
            else:
                break
    if not len(rows):
        for s in range(len(parent)):
            starts[s + 1] = starts[s] + filled[s]


@summing_inlined
def _row_product(panels: Array, a: int, b: int, width: int) -> float:
    total = zero(panels)
    for t in range(_U(width)):
        total += panels[_U(a) + t] * np.conj(panels[_U(b) + t])
    return total


@kernel
def factorize(
    matrix: tuple[Array, Array, Array],
    shift: Array,
    order: Array,
    place: Array,
    structure: tuple[Array, Array, Array, Array],
    owner: Array,
    work: Array,
    local: Array,
    scratch: Array,
    panels: Array,
    blas: int,
) -> float:
    """Fill the zeroed `panels` with the factor of matrix + diag(shift).

    If they have room for R, the matrix has its values in pairs, as `gram.unite` writes them. Returns the
    largest squared entry of L and R, or infinity at a pivot that is zero or, with R = L, negative.
    """
    pointers, indices, values = matrix
    blocks, starts, rows, offsets = structure
    gap, growth = len(panels) - offsets[-1], 0.0  # from an entry of L to the same one of R
    sides = 2 if gap else 1
    # A finished block waits, with a cursor into its rows, in the list of the next block that it updates.
    head, following, cursor = work[0], work[1], work[2]
    for s in range(len(head)):
        head[s] = -1
    for s in range(len(head)):
        first, end, base = blocks[s], blocks[s + 1], offsets[s]
        width, height = end - first, starts[s + 1] - starts[s]
        for r in range(height):
            local[rows[starts[s] + r]] = base + r * width - first
        for j in range(first, end):
            panels[local[j] + j] = shift[order[j]]
            for k in range(pointers[order[j]], pointers[order[j] + 1]):
                i = place[indices[k]]
                if i >= j:
                    panels[local[i] + j] += np.conj(values[sides * k])
                    if gap:
                        panels[gap + local[i] + j] = np.conj(values[2 * k + 1])

        d = head[s]
        while d >= 0:
            after, inner = following[d], blocks[d + 1] - blocks[d]
            low, last = cursor[d], starts[d + 1]
            high = low + 1
            while high < last and rows[high] < end:
                high += 1
            top, tall, wide = offsets[d] + (low - starts[d]) * inner, last - low, high - low
            # Subtract block d's rows from `low` on, times the first `wide` of them in the other triangle.
            for side in range(sides):
                own = side * gap
                source, mirrored = top + own, top + gap - own
                if tall * wide * inner >= _SMALLEST_BLAS_CALL and inner > 1:
                    for c in range(wide):
                        for t in range(inner):
                            scratch[_U(t * wide + c)] = np.conj(panels[_U(mirrored + c * inner + t)])
                    multiply(blas, (tall, wide, inner), panels, source, scratch)
                    for r in range(tall):
                        target, product = own + local[rows[low + r]], _U((inner + r) * wide)
                        for u in range(_U(min(r + 1, wide))):
                            panels[_U(target + rows[_U(low) + u])] -= scratch[product + u]
                    continue
                for c in range(wide):
                    column, known = own + rows[low + c], np.conj(panels[mirrored + c])
                    if inner == 1:
                        for u in range(_U(c), _U(tall)):
                            panels[_U(local[rows[_U(low) + u]] + column)] -= panels[_U(source) + u] * known
                        continue
                    for r in range(c, tall):
                        update = _row_product(panels, source + r * inner, mirrored + c * inner, inner)
                        panels[_U(local[rows[_U(low + r)]] + column)] -= update
            if high < last:
                cursor[d], following[d], head[owner[rows[high]]] = high, head[owner[rows[high]]], d
            d = after

        for c in range(width):
            diagonal = base + c * width
            pivot = panels[diagonal + c] - _row_product(panels, diagonal, diagonal + gap, c)
            size = abs(pivot) if gap else pivot.real
            if not 0 < size < np.inf:
                return np.inf
            growth, inverse = max(growth, size), 1 / np.sqrt(size)
            panels[diagonal + c] = np.conj(pivot) * (inverse / size)  # L takes the pivot's phase
            panels[diagonal + gap + c] = inverse
            for side in range(sides):
                mirrored = diagonal + gap - side * gap
                factor = np.conj(panels[mirrored + c])
                for r in range(c + 1, height):
                    row = base + side * gap + r * width
                    entry = (panels[_U(row + c)] - _row_product(panels, row, mirrored, c)) * factor
                    panels[_U(row + c)], growth = entry, max(growth, (entry * np.conj(entry)).real)
        if height > width:
            target = owner[rows[starts[s] + width]]
            cursor[s], following[s], head[target] = starts[s] + width, head[target], s
    return growth


@summing_kernel
def substitute(structure: tuple[Array, Array, Array, Array], lower: Array, upper: Array, x: Array) -> None:
    """Overwrite x, which may be eight lanes wide, with (L Rᴴ)⁻¹ x for the panels of L and of R."""
    blocks, starts, rows, offsets = structure
    for s in range(len(blocks) - 1):
        first, width, top = _U(blocks[s]), _U(blocks[s + 1] - blocks[s]), _U(starts[s])
        for r in range(_U(starts[s + 1]) - top):
            row, i = _U(offsets[s]) + r * width, rows[top + r]
            total = load(x, i)
            for c in range(min(r, width)):
                total -= lower[row + c] * load(x, first + c)
            store(x, i, lower[row + r] * total if r < width else total)
    for s in range(len(blocks) - 2, -1, -1):
        first, width, top = _U(blocks[s]), _U(blocks[s + 1] - blocks[s]), _U(starts[s])
        for back in range(starts[s + 1] - starts[s] - 1, -1, -1):
            r = _U(back)
            row, i = _U(offsets[s]) + r * width, rows[top + r]
            known = load(x, i)
            if r < width:
                known = np.conj(upper[row + r]) * known
                store(x, i, known)
            for c in range(min(r, width)):
                store(x, first + c, load(x, first + c) - np.conj(upper[row + c]) * known)
