"""The result of `nfnet solve`, for a person at a terminal."""

import sys
from collections.abc import Sequence

import numpy as np

from nfnet.cli import printable
from nfnet.cli.fit import Fit
from nfnet.cli.result import DOUBTED, Result
from nfnet.training.data.given_system import length

_MOST_UNKNOWNS, _FIRST_UNKNOWNS, _MOST_COLUMNS, _LONGEST_NAME = 40, 10, 4, 60
_FEWEST_ROWS, _MOST_ROWS = 3, 20


def summary(result: Result, fit: Fit | None, written: Sequence[str]) -> str:
    system, size = result.system, length(result.residual)
    sides = f", {result.x.shape[1]} right-hand sides" if result.x.ndim > 1 else ""
    status = "converged in" if result.converged else "NOT CONVERGED after"
    steps = f"{result.steps:,} step{'s' * (result.steps != 1)}"
    lines = [
        f"System    {system.describe()}{sides}",
        f"Status    {status} {steps} (preconditioner: {result.solution.preconditioner})",
        f"Residual  {size:.6g} ({size / system.b_norm:.3g} of the norm of b)"
        if fit is None
        else _spread(size, fit),
        *([] if fit is None else [_quality(result, fit)]),
        f"Solution  {_meaning(result)}",
        "",
        *_unknowns(result, fit),
    ]
    if result.trust is not None:
        lines += ["", *_least_trusted(result, result.trust)]
    if written:
        lines += ["", *(f"Wrote     {printable(path)}" for path in written)]
    for sign, plain in (("×", "x"), ("²", "^2")):
        if not sign.encode(sys.stdout.encoding or "utf-8", "ignore"):
            lines[:4] = [line.replace(sign, plain) for line in lines[:4]]
    return "\n".join(lines)


def _listed(values: np.ndarray, form: str) -> str:
    values = np.ravel(values)
    words = (format(value, form) if np.isfinite(value) else "undefined" for value in values[:_MOST_COLUMNS])
    return ", ".join(words) + ", ..." * (len(values) > _MOST_COLUMNS)


def _spread(size: float, fit: Fit) -> str:
    return f"Residual  {size:.6g} in all; a standard deviation of {_listed(fit.noise, '.4g')} for each row"


def _quality(result: Result, fit: Fit) -> str:
    dropped = "" if result.loaded.rows is None else " that lack no value"
    overall = f"R² {_listed(fit.r_squared_all_rows, '.4f')}"
    if result.trust is None:
        return f"Fit       {overall} on {fit.rows:,} rows{dropped}"
    weighted = f"{_listed(fit.r_squared, '.4f')} with each row weighted by its trust"
    return f"Fit       {overall} on all {fit.rows:,} rows{dropped}; {weighted}"


def _meaning(result: Result) -> str:
    m, n = result.system.A.shape
    if not result.converged:
        return "none was confirmed; this is the x that was reached"
    weighted = "" if result.trust is None or m <= n else ", with each row weighted by its trust"
    if result.options.nonnegative:
        weighted = f", with no coefficient below 0{' but the intercept' * result.options.intercept}{weighted}"
    if result.options.damp:
        return f"least squares with damping {result.options.damp:g}{weighted}"
    if result.exact:
        return (
            "the shortest x that meets every equation"
            if m < n and not result.options.nonnegative
            else "meets every equation"
        )
    return f"least squares{weighted or ', since no x meets every equation'}"


def _unknowns(result: Result, fit: Fit | None) -> list[str]:
    x = result.x.reshape(len(result.x), -1)
    shown = x[: len(x) if len(x) <= _MOST_UNKNOWNS else _FIRST_UNKNOWNS, :_MOST_COLUMNS]
    columns = [[_name(name) for name in result.loaded.names[: len(shown)]]]
    columns += [[f"{value + 0: .10g}" for value in column] for column in shown.T]  # adding 0 makes -0 into 0
    if x.shape[1] == 1 and fit is not None and fit.errors is not None and not result.exact:
        columns = [["", *columns[0]], [" coefficient", *columns[1]]]
        errors = fit.errors[: len(shown)]
        columns.append(
            ["standard error", *(f"{each:.4g}" if np.isfinite(each) else "undetermined" for each in errors)]
        )
        if fit.intervals is not None:
            ends = (
                f"{low: .5g} to {high:.5g}" if np.isfinite(low) else ""
                for low, high in fit.intervals[: len(shown)]
            )
            columns.append([" 95% interval", *ends])
    if x.shape[1] > 1:
        columns = [[f" for b{j}" if j else "", *column] for j, column in enumerate(columns)]
    lines = _aligned(columns)
    if shown.shape != x.shape:
        lines.append(f"  ... {shown.size} of {x.size:,} values; --out or --json gives them all")
    return lines


def _least_trusted(result: Result, trust: np.ndarray) -> list[str]:
    """A row counts by the right-hand side in which it is trusted least."""
    trust, residual = (array.reshape(len(trust), -1) for array in (trust, result.residual))
    side, least = trust.argmin(1), trust.min(1)
    if (least == 1).all():
        return ["Trust     1 in every row"]
    doubted = int((least < DOUBTED).sum())
    order = np.lexsort((-abs(residual[np.arange(len(side)), side]), least))
    rows = order[: min(max(doubted, _FEWEST_ROWS), _MOST_ROWS)].tolist()
    numbers = result.row_numbers
    columns = [["row", *(str(numbers[i]) for i in rows)]]
    if (lines := result.loaded.lines) is not None:
        columns.append(["file line", *(str(lines[i]) for i in rows)])
    if (labels := result.loaded.labels) is not None and any(labels[i] != str(numbers[i]) for i in rows):
        columns.append(["label", *(_name(labels[i]) for i in rows)])
    if trust.shape[1] > 1:
        columns.append(["in", *(f"b{side[i] + 1}" for i in rows)])
    columns.append(["trust", *(f"{least[i]:.3f}" for i in rows)])
    columns.append([" residual", *(f"{residual[i, side[i]]: .4g}" for i in rows)])
    heading = f"Trust     below {DOUBTED} in {doubted:,} of {len(trust):,} rows; the least trusted are"
    return [heading, "", *_aligned(columns)]


def _name(text: str) -> str:
    name = printable(" ".join(text.split()))
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 23]}...{name[-20:]}"


def _aligned(columns: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    return [
        "".join(f"  {cell:<{width}}" for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in zip(*columns, strict=True)
    ]
