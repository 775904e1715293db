"""The backward errors by which `kernels.batch` stops: the compiled form of `solver.stopping`.

D is the diagonal of N. Where B's rows are uneven, each error is measured a second time in balanced units,
with the row weights R² and the column weights C of `batch_factor.Layout`, and the larger one counts.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array
from nfnet.kernels.batch_factor import Layout, dot
from nfnet.kernels.compile import inlined
from nfnet.kernels.lanes import Lanes, any_positive, load, square_root, store, where_above, zero


class Balance(NamedTuple):
    """The squares of the least and the greatest size of a row of B, leaving out rows of zeros."""

    lightest: Lanes
    heaviest: Lanes
    uneven: bool  # whether any of the eight members has uneven rows


class RightHandSide(NamedTuple):
    """The norms of v that errors are relative to."""

    on_long_side: bool
    norm: Lanes  # ‖v‖ on the long side, and ‖D^-½ v‖ on the short side
    balanced_norm: Lanes  # ‖R v‖ on the long side, and ‖C^-½ v‖ on the short side


class Tolerances(NamedTuple):
    accept: float  # the error that passes
    depth: float  # the factor by which a residual must lie below that
    forward: float  # the relative error in z that passes where rows are uneven


class Measurement(NamedTuple):
    error: Lanes
    residual: Lanes  # the norm of the recomputed residual
    objective: Lanes  # the same with the damping's share, which the history shows


@inlined
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return where_above(a, b, a, b)


@inlined
def _smaller(a: Lanes, b: Lanes) -> Lanes:
    return where_above(a, b, b, a)


@inlined
def balance_rows(space: Array, at: Layout, even_spread: float) -> Balance:
    """Measure B's rows, and store the weights if any member's squared sizes spread beyond `even_spread`."""
    lightest = zero(space) + np.inf
    heaviest = zero(space)
    for i in range(at.m):
        size = zero(space)
        for j in range(at.n):
            entry = load(space, j * at.m + i)
            size = _larger(size, entry * entry)
        store(space, at.row_weights + i, size)
        lightest = where_above(size, 0.0, _smaller(size, lightest), lightest)
        heaviest = _larger(size, heaviest)
    uneven = any_positive(heaviest - even_spread * lightest)
    if uneven:
        for i in range(at.m):
            size = load(space, at.row_weights + i)
            store(space, at.row_weights + i, 1.0 / where_above(size, 0.0, size, heaviest))
        for j in range(at.n):
            total = zero(space)
            for i in range(at.m):
                entry = load(space, j * at.m + i)
                total += entry * entry * load(space, at.row_weights + i)
            store(space, at.column_weights + j, total)
    return Balance(lightest=lightest, heaviest=heaviest, uneven=uneven)


class _Sums(NamedTuple):
    """The sums over the unknowns that the errors need."""

    missed: Lanes  # ‖Bᵀr - v‖², for a v on the short side
    descent: Lanes  # ‖g‖²
    scaled_descent: Lanes  # ‖D^-½ g‖²
    length: Lanes  # ‖D^½ z‖²
    penalty: Lanes  # λ²‖z‖²
    balanced_descent: Lanes  # ‖C^½ D⁻¹ g‖² for a v on the long side, and else ‖C^-½ g‖²
    balanced_length: Lanes  # ‖C^½ z‖²


@inlined
def _descent(space: Array, at: Layout, factor: Array, damping: Lanes, long_side: bool, uneven: bool) -> _Sums:
    """Store g = Bᵀr - λ² z, less v if that is on the short side."""
    missed = zero(space)
    descent = zero(space)
    scaled_descent = zero(space)
    length = zero(space)
    penalty = zero(space)
    balanced_descent = zero(space)
    balanced_length = zero(space)
    for j in range(at.n):
        z = load(space, at.z + j)
        g = dot(space, j * at.m, at.r, at.m) - (zero(space) if long_side else load(space, at.v + j))
        missed += g * g
        g -= damping * z
        store(space, at.g + j, g)
        descent += g * g
        scaled_descent += g * g * load(space, at.inverse_diagonal + j)
        length += load(factor, at.diagonal + j) * z * z
        penalty += damping * z * z
        if uneven:
            weight = load(space, at.column_weights + j)
            balanced_length += weight * z * z
            jacobi_step = g * load(space, at.inverse_diagonal + j)
            balanced_descent += jacobi_step * jacobi_step * weight if long_side else g * g / weight
    return _Sums(
        missed=missed,
        descent=descent,
        scaled_descent=scaled_descent,
        length=length,
        penalty=penalty,
        balanced_descent=balanced_descent,
        balanced_length=balanced_length,
    )


class _Residuals(NamedTuple):
    """The sums over the equations of a least-squares problem, as given and then in balanced units."""

    missed: Lanes  # ‖v - B z‖²
    drift: Lanes  # ‖v - B z - r‖²
    balanced_missed: Lanes
    balanced_drift: Lanes


@inlined
def _recomputed(space: Array, at: Layout, has_moved: bool) -> _Residuals:
    """Recompute v - B z. The balanced sums cost too little to skip, and mean nothing if rows are even."""
    missed = zero(space)
    drift = zero(space)
    balanced_missed = zero(space)
    balanced_drift = zero(space)
    for i in range(at.m):
        residual = load(space, at.v + i)
        for j in range(at.n if has_moved else 0):
            residual -= load(space, j * at.m + i) * load(space, at.z + j)
        missed += residual * residual
        gap = residual - load(space, at.r + i)
        drift += gap * gap
        balanced_missed += residual * residual * load(space, at.row_weights + i)
        balanced_drift += gap * gap * load(space, at.row_weights + i)
    return _Residuals(
        missed=missed, drift=drift, balanced_missed=balanced_missed, balanced_drift=balanced_drift
    )


@inlined
def measure(
    space: Array,
    at: Layout,
    factor: Array,
    damping: Lanes,
    side: RightHandSide,
    balance: Balance,
    tolerances: Tolerances,
    has_moved: bool,
) -> Measurement:
    """Store the descent g, and return how far the iterate is from solving its problem."""
    accept, depth, forward = tolerances
    sums = _descent(space, at, factor, damping, side.on_long_side, balance.uneven)
    kept = square_root(dot(space, at.r, at.r, at.m) + sums.penalty)
    if not side.on_long_side:
        # In a problem of least norm the descent is the residual, which must be negligible.
        error = depth * square_root(sums.scaled_descent) / (side.norm + kept)
        if balance.uneven:
            length = zero(space)
            for i in range(at.m):
                length += load(space, at.r + i) * load(space, at.r + i) / load(space, at.row_weights + i)
            size = side.balanced_norm + square_root(length)
            error = _larger(depth * square_root(sums.balanced_descent) / size, error)
        return Measurement(
            error=error, residual=square_root(sums.missed), objective=square_root(sums.descent)
        )

    # In least squares the residual is negligible, or else r is close to it and orthogonal to B's columns.
    residuals = _recomputed(space, at, has_moved)
    objective = square_root(residuals.missed + sums.penalty)
    size = side.norm + square_root(sums.length)
    gradient_error = square_root(sums.scaled_descent) / kept
    error = _smaller(depth * objective / size, _larger(square_root(residuals.drift) / size, gradient_error))
    if balance.uneven:
        # A Jacobi step falls short of what z lacks by at most the rows' squared spread, or N's condition.
        shortfall = _smaller(balance.heaviest / balance.lightest, load(factor, at.condition))
        allowed = _smaller(accept, forward / shortfall)
        length = square_root(sums.balanced_length)
        size = side.balanced_norm + length
        residual_error = (
            depth * square_root(residuals.balanced_missed + sums.penalty / balance.lightest) / size
        )
        step = square_root(sums.balanced_descent) / (length + kept / square_root(balance.heaviest))
        gradient_error = _larger(square_root(residuals.balanced_drift) / size, step * accept / allowed)
        error = _larger(_smaller(residual_error, gradient_error), error)
    return Measurement(error=error, residual=square_root(residuals.missed), objective=objective)
