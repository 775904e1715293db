"""The entries of N⁻¹ on the pattern of N's Cholesky factor (Takahashi), laid out as in `supernodal`."""

import numpy as np

from nfnet.kernels.compile import kernel, summing_kernel

Array = np.ndarray
Structure = tuple[Array, Array, Array, Array]


@summing_kernel
def invert(
    structure: Structure, owner: Array, panels: Array, dense: Array, column: Array, places: Array
) -> None:
    """Overwrite the factor's `panels`. `dense` has room for the tallest block's height squared."""
    blocks, starts, rows, offsets = structure
    for s in range(len(blocks) - 2, -1, -1):
        top, width, height = starts[s], blocks[s + 1] - blocks[s], starts[s + 1] - starts[s]
        # The rows below a block are linked to each other, so later blocks hold their part of the inverse.
        known = -1
        for j in range(width, height):
            t = owner[rows[top + j]]
            if t != known:
                known, cursor = t, starts[t]
                for i in range(j, height):
                    while rows[cursor] != rows[top + i]:
                        cursor += 1
                    places[i] = offsets[t] + (cursor - starts[t]) * (blocks[t + 1] - blocks[t]) - blocks[t]
            for i in range(j, height):
                entry = panels[places[i] + rows[top + j]]
                dense[i * height + j], dense[j * height + i] = entry, np.conj(entry)
        for c in range(width - 1, -1, -1):
            first, count = offsets[s] + c, height - c - 1
            inverse = panels[first + c * width]
            for i in range(count):
                column[i] = panels[first + (c + 1 + i) * width] * inverse
            diagonal = inverse * inverse
            for i in range(c + 1, height):
                total, row = 0 * inverse, np.uint64(i * height + c + 1)
                for u in range(np.uint64(count)):
                    total -= dense[row + u] * column[u]
                panels[first + i * width] = dense[i * height + c] = total
                dense[c * height + i] = np.conj(total)
                diagonal -= np.conj(total) * column[i - c - 1]
            panels[first + c * width] = dense[c * height + c] = diagonal


@kernel
def quadratic_forms(
    structure: Structure,
    owner: Array,
    place: Array,
    inverse: Array,
    matrix: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """a N⁻¹ aᴴ for each row a, whose unknowns must all be linked in N."""
    (blocks, starts, rows, offsets), (pointers, indices, values) = structure, matrix
    for row in range(len(out)):
        total = 0.0
        for k in range(pointers[row], pointers[row + 1]):
            j = place[indices[k]]
            s = owner[j]
            for other in range(pointers[row], pointers[row + 1]):
                i, low, high = place[indices[other]], starts[s], starts[s + 1] - 1
                if i < j:
                    continue
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if rows[middle] < i else (low, middle)
                entry = inverse[offsets[s] + (low - starts[s]) * (blocks[s + 1] - blocks[s]) + j - blocks[s]]
                total += (values[other] * entry * np.conj(values[k])).real * (1 if i == j else 2)
        out[row] = total
