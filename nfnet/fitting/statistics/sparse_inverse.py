"""Parts of N⁺ from a sparse Cholesky factor of N, for one member and with no dense inverse.

N is scaled to a unit diagonal. If it is singular, N + δ I is factored instead. The diagonal of that inverse
is share / δ + diag N⁺ - slope δ + ..., where `share` is the diagonal of the projector on the null space.
Three shifts tell these terms apart, as in Richardson's extrapolation.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.statistics.inverse import Inverse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.direct.formed_normal import FormedNormal
from nfnet.solver.direct.sparse_inverse import SparseInverse, shifted_inverse
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

#: A Cholesky factor of N gives six digits of an inverse whose trace is at most this.
_LARGEST_TRACE = 1e10
#: This shift δ keeps the pivots of a singular N well above their rounding.
_SHIFT = 1e-11
#: An unknown is determined only if the null space accounts for less than this share of its variance.
_LARGEST_NULL_PART = 1e-4
#: This many columns of the inverse are solved for at once, which bounds the memory.
_COLUMNS_AT_ONCE = 64


class _Undamped(NamedTuple):
    """What the factors of AᴴA show."""

    inverse: SparseInverse
    #: The diagonal of the scaled N⁺.
    diagonal: np.ndarray
    determined: np.ndarray
    #: The dimension of the null space, apart from the empty columns.
    nullity: int = 0
    unclear: bool = False


class BySparseFactor(Inverse):
    """The diagonal and the leverages come from Takahashi's recurrence, and other entries from solves."""

    def __init__(self, formed: FormedNormal, damped: FormedNormal | None, criterion: Criterion) -> None:
        """`formed` is AᴴA, and `damped` is AᴴA + λ² if there is damping."""
        nonzero = as_1d(formed.form.nonzero_columns)
        # Long rows are kept out of the factor, which may be singular without them.
        least_shift = 0.0 if formed.long is None else _SHIFT
        # The shift must also hide the singular values that count as zero at the data's precision.
        shift = max(_SHIFT, 100 * thresholds.cut(criterion) ** 2)

        undamped = _if_regular(formed, nonzero, least_shift, criterion)
        #: Whether the nonzero columns are clearly independent.
        self.regular = undamped is not None
        if undamped is None:
            undamped = _by_three_shifts(formed, nonzero, shift)
        self.rank = torch.tensor([[[int(nonzero.sum()) - undamped.nullity]]])
        self.determined = as_block(undamped.determined)
        self.unclear = undamped.unclear

        if damped is None:
            self._inverse = undamped.inverse
            diagonal = undamped.diagonal
        elif self.regular:
            self._inverse = shifted_inverse(damped, least_shift)
            diagonal = self._inverse.scaled_diagonal()
        else:
            # Faint damping does not keep the pivots of a singular N above their rounding, so the shift stays.
            self._inverse = shifted_inverse(damped, shift)
            doubled = shifted_inverse(damped, 2 * shift)
            diagonal = 2 * self._inverse.scaled_diagonal() - doubled.scaled_diagonal()
        self.diagonal = as_block(diagonal * self._inverse.formed.inverse_scale**2)

    def leverages(self) -> Tensor:
        return as_block(self._inverse.leverages(self._inverse.formed.matrix))

    def entries(self, indices: Tensor) -> Tensor:
        form = self._inverse.formed.form
        blocks = []
        for part in indices.split(_COLUMNS_AT_ONCE):
            units = torch.zeros(1, form.size, len(part), dtype=form.matrix.dtype)
            units[0, part, torch.arange(len(part))] = 1
            columns = self._solve(units)
            # A step of iterative refinement removes the shift's error.
            columns = columns + self._solve(units - form.product(columns)[0])
            blocks.append(columns[:, indices])
        return torch.cat(blocks, -1)

    def _solve(self, block: Tensor) -> Tensor:
        return torch.from_numpy(self._inverse.solve(block[0].numpy()))[None]


def _if_regular(
    formed: FormedNormal, nonzero: np.ndarray, shift: float, criterion: Criterion
) -> _Undamped | None:
    """Invert N. Return None unless the inverse's trace, which bounds its norm, shows N to be regular."""
    inverse = SparseInverse.of(formed, shift)
    if inverse is None:
        return None
    diagonal = inverse.scaled_diagonal()
    limit = min(_LARGEST_TRACE, thresholds.clear_condition(criterion, 1) ** 2)
    if not (diagonal.min() > 0 and diagonal.sum() < limit):
        return None
    return _Undamped(inverse=inverse, diagonal=diagonal, determined=nonzero)


def _by_three_shifts(formed: FormedNormal, nonzero: np.ndarray, shift: float) -> _Undamped:
    """Find the null space's shares, and diag N⁺ for the determined unknowns, from the shifts δ, 2δ and 4δ."""
    inverse = shifted_inverse(formed, shift)
    first = inverse.scaled_diagonal()
    second = shifted_inverse(formed, 2 * shift).scaled_diagonal()
    third = shifted_inverse(formed, 4 * shift).scaled_diagonal()
    shares = shift * (8 * first - 12 * second + 4 * third) / 3

    outside_null_space = abs(shares) < _LARGEST_NULL_PART * shift * first
    determined = nonzero & outside_null_space

    # The trace of a projector is its rank. A singular value near the shift adds a fraction to it.
    trace = float(shares[nonzero].sum())
    nullity = round(trace)
    is_fractional = abs(trace - nullity) > 1e-2 + 1e-4 * trace
    all_determined = bool((determined == nonzero).all())
    is_inconsistent = all_determined != (nullity == 0)
    return _Undamped(
        inverse=inverse,
        diagonal=2 * first - second,
        determined=determined,
        nullity=nullity,
        unclear=is_fractional or is_inconsistent,
    )
