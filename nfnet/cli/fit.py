"""How good the fit of a table is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit

from nfnet.api import solve
from nfnet.cli.result import DOUBTED, Result, as_json
from nfnet.errors import InputError
from nfnet.io.source import listing


@dataclass(frozen=True)
class Fit:
    """Figures have an entry for each right-hand side, as in `Solution.statistics`."""

    rows: int
    #: About b's mean, with each row weighted by its trust.
    r_squared: Any
    #: The same with every row at full weight.
    r_squared_all_rows: Any
    noise: Any
    rank: Any
    degrees_of_freedom: Any
    determined: np.ndarray
    #: None within bounds, where they do not hold.
    errors: np.ndarray | None
    #: Of 95%, with the ends along the last dimension.
    intervals: np.ndarray | None

    def to_dict(self) -> dict[str, Any]:
        names = {"errors": "standard_errors"}
        figures = {names.get(key, key): value for key, value in vars(self).items() if key != "determined"}
        return {key: None if value is None else as_json(value) for key, value in figures.items()}


def fit_of(result: Result) -> Fit | None:
    """None if A is no table, has no spare rows or was not solved, or if the figures would cost too much."""
    system, figures, b = result.system, result.solution.statistics, result.system.b
    if result.loaded.lines is None or system.A.shape[0] <= system.A.shape[1] or not result.converged:
        return None
    bounded, trust = figures is None, result.trust_or_ones
    try:
        if bounded:
            figures = solve(system.A, b, statistics=True, on_failure="ignore").statistics
        rank, freedom, noise, determined = (
            getattr(figures, name).numpy() for name in ("rank", "degrees_of_freedom", "noise", "determined")
        )
        errors = None if bounded else figures.standard_errors.numpy()
    except InputError:
        return None
    with np.errstate(all="ignore"):
        unit = abs(b).max(0)
        missed = (trust * abs(result.residual / unit) ** 2).sum(0)
        intervals = None
        if errors is None:
            freedom = trust.sum(0) - np.minimum(rank, (result.x != 0).sum(0))
            noise = unit * np.sqrt(missed / freedom)
        elif not np.iscomplexobj(b):
            intervals = result.x[..., None] + (stdtrit(freedom, 0.975) * errors)[..., None] * [-1, 1]
    return Fit(
        rows=len(b),
        r_squared=_r_squared(result, trust),
        r_squared_all_rows=_r_squared(result, np.ones_like(trust)),
        noise=noise,
        rank=rank,
        degrees_of_freedom=freedom,
        determined=determined,
        errors=errors,
        intervals=intervals,
    )


def _r_squared(result: Result, weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        unit = abs(result.system.b).max(0)
        b = result.system.b / unit
        mean = (weights * b).sum(0) / weights.sum(0)
        spread = (weights * abs(b - mean) ** 2).sum(0)
        missed = (weights * abs(result.residual / unit) ** 2).sum(0)
        return np.where(spread > 0, 1 - missed / spread, np.nan)


def remarks(result: Result, fit: Fit | None) -> Iterator[tuple[str, str]]:
    """Each is a note or a warning."""
    if result.trust is not None:
        yield from _remarks_on_trust(result.trust)
    if fit is not None:
        yield from _remarks_on_columns(result, fit)


def _remarks_on_trust(trust: np.ndarray) -> Iterator[tuple[str, str]]:
    """Each right-hand side is a fit of its own, and the worst one counts."""
    counts = np.ravel((trust < DOUBTED).sum(0))
    if 3 * counts.max() >= len(trust):
        side = f" in b{counts.argmax() + 1}" if len(counts) > 1 else ""
        finding = f"{counts.max():,} of {len(trust):,} rows are distrusted{side}"
        advice = "check that those rows are really bad, and compare with the fit without --robust"
        yield "warning", f"{finding}, so the fit describes only the others; {advice}"


def _remarks_on_columns(result: Result, fit: Fit) -> Iterator[tuple[str, str]]:
    loaded, A, options = result.loaded, result.system.A, result.options
    free = np.flatnonzero(~fit.determined.reshape(A.shape[1], -1).all(1))
    remedy = "" if options.exclude or options.columns else " with --exclude"
    zero = [j for j in free if not A[:, j].any()]
    for j in zero:
        yield "warning", f"{listing([loaded.names[j]])} is all zeros; leave it out{remedy}"
    if others := [loaded.names[j] for j in free if j not in zero]:
        cause = "depend on each other, so the data do not fix their coefficients"
        count = A.shape[1] - int(np.min(fit.rank)) - len(zero)
        yield "warning", f"{listing(others)} {cause}; leave {count if count > 1 else 'one'} out{remedy}"
    if loaded.target is not None and not options.intercept and not result.exact:
        ones = torch.ones(len(A), dtype=torch.float64)
        if solve(A, ones, on_failure="ignore").residual_norm > 1e-6 * len(A) ** 0.5:
            yield "note", "there is no intercept, so the fit passes through zero; --intercept adds one"
