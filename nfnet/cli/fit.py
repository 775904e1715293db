"""How good the fit of a table is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit

from nfnet.api import solve
from nfnet.cli.result import DISTRUSTED, Result, as_columns, as_json
from nfnet.errors import InputError
from nfnet.io.source import listing

# A 95% interval reaches this quantile of Student's t distribution on each side.
_QUANTILE = 0.975
# A's columns include a constant if they fit a column of ones with a root mean square error below this.
_CONSTANT_ERROR = 1e-6


@dataclass(frozen=True)
class Fit:
    """The statistics of a fit. Each has an entry for each right-hand side, as in `Solution.statistics`."""

    rows: int
    #: This R² weights each row by its trust.
    r_squared: np.ndarray
    #: This R² gives every row its full weight.
    r_squared_all_rows: np.ndarray
    noise: np.ndarray
    rank: np.ndarray
    degrees_of_freedom: np.ndarray
    determined: np.ndarray
    #: These are None for a fit within bounds, where they do not hold.
    standard_errors: np.ndarray | None
    #: The ends of the 95% intervals lie along the last dimension. Bounded and complex fits have none.
    intervals: np.ndarray | None

    def to_dict(self) -> dict[str, Any]:
        """Return the statistics as `--json` prints them."""
        printed = {name: value for name, value in vars(self).items() if name != "determined"}
        return {name: None if value is None else as_json(value) for name, value in printed.items()}


class Remark(NamedTuple):
    """Something that the user should know about a fit."""

    #: This is "note" or "warning".
    kind: str
    message: str


def fit_of(result: Result) -> Fit | None:
    """Work out the statistics of a table's fit.

    Return None if A is no table, has no spare rows or was not solved, or if they would cost too much.
    """
    system = result.system
    m, n = system.A.shape
    if result.loaded.lines is None or m <= n or not result.converged:
        return None
    statistics = result.solution.statistics
    is_bounded = statistics is None
    try:
        if is_bounded:  # The rank, and which coefficients the data fix, are those of the fit without bounds.
            statistics = solve(system.A, system.b, statistics=True, on_failure="ignore").statistics
        assert statistics is not None
        rank = statistics.rank.numpy()
        degrees_of_freedom = statistics.degrees_of_freedom.numpy()
        noise = statistics.noise.numpy()
        determined = statistics.determined.numpy()
        standard_errors = None if is_bounded else statistics.standard_errors.numpy()
    except InputError:
        return None

    trust = result.trust_or_ones
    intervals = None
    with np.errstate(all="ignore"):
        if standard_errors is None:
            # A coefficient that is held at its bound of 0 uses up no degree of freedom.
            free_coefficients = np.minimum(rank, (result.x != 0).sum(0))
            degrees_of_freedom = trust.sum(0) - free_coefficients
            noise = _unit(result) * np.sqrt(_residual_squares(result, trust) / degrees_of_freedom)
        elif not np.iscomplexobj(system.b):
            half_widths = stdtrit(degrees_of_freedom, _QUANTILE) * standard_errors
            intervals = np.stack([result.x - half_widths, result.x + half_widths], axis=-1)
        return Fit(
            rows=m,
            r_squared=_r_squared(result, trust),
            r_squared_all_rows=_r_squared(result, np.ones_like(trust)),
            noise=noise,
            rank=rank,
            degrees_of_freedom=degrees_of_freedom,
            determined=determined,
            standard_errors=standard_errors,
            intervals=intervals,
        )


def _unit(result: Result) -> np.ndarray:
    """Return max |b_i|. Sums of squares are taken in this unit, so that they cannot overflow."""
    return abs(result.system.b).max(0)


def _residual_squares(result: Result, weights: np.ndarray) -> np.ndarray:
    return (weights * abs(result.residual / _unit(result)) ** 2).sum(0)


def _r_squared(result: Result, weights: np.ndarray) -> np.ndarray:
    """Return R² = 1 - Σ w |r|² / Σ w |b - b̄|², where b̄ is the weighted mean. It is NaN for a constant b."""
    b = result.system.b / _unit(result)
    mean = (weights * b).sum(0) / weights.sum(0)
    total_squares = (weights * abs(b - mean) ** 2).sum(0)
    return np.where(total_squares > 0, 1 - _residual_squares(result, weights) / total_squares, np.nan)


def remarks(result: Result, fit: Fit | None) -> Iterator[Remark]:
    """Point out many distrusted rows, columns that the data do not fix, and a missing intercept."""
    if result.trust is not None:
        yield from _remarks_on_trust(result.trust)
    if fit is not None:
        yield from _remarks_on_columns(result, fit)
        yield from _remarks_on_intercept(result)


def _remarks_on_trust(trust: np.ndarray) -> Iterator[Remark]:
    """Warn if a third of the rows are distrusted. Each right-hand side is a fit, and the worst one counts."""
    counts = np.ravel((trust < DISTRUSTED).sum(0))
    if 3 * counts.max() >= len(trust):
        side = f" in b{counts.argmax() + 1}" if len(counts) > 1 else ""
        finding = f"{counts.max():,} of {len(trust):,} rows are distrusted{side}"
        advice = "check that those rows are really bad, and compare with the fit without --robust"
        yield Remark(kind="warning", message=f"{finding}, so the fit describes only the others; {advice}")


def _remarks_on_columns(result: Result, fit: Fit) -> Iterator[Remark]:
    names = result.loaded.names
    A = result.system.A
    undetermined = np.flatnonzero(~as_columns(fit.determined).all(1))
    how = "" if result.options.exclude or result.options.columns else " with --exclude"
    zero_columns = [j for j in undetermined if not A[:, j].any()]
    for j in zero_columns:
        yield Remark(kind="warning", message=f"{listing([names[j]])} is all zeros; leave it out{how}")
    dependent = [names[j] for j in undetermined if j not in zero_columns]
    if dependent:
        finding = f"{listing(dependent)} depend on each other, so the data do not fix their coefficients"
        surplus = A.shape[1] - int(np.min(fit.rank)) - len(zero_columns)
        count = str(surplus) if surplus > 1 else "one"
        yield Remark(kind="warning", message=f"{finding}; leave {count} out{how}")


def _remarks_on_intercept(result: Result) -> Iterator[Remark]:
    if result.loaded.target is None or result.options.intercept or result.exact:
        return
    A = result.system.A
    ones = torch.ones(len(A), dtype=torch.float64)
    if solve(A, ones, on_failure="ignore").residual_norm > _CONSTANT_ERROR * len(A) ** 0.5:
        message = "there is no intercept, so the fit passes through zero; --intercept adds one"
        yield Remark(kind="note", message=message)
