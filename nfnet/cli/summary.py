"""The result of `nfnet solve`, for a person at a terminal."""

import sys
from collections.abc import Sequence

import numpy as np

from nfnet.cli import printable
from nfnet.cli.fit import Fit
from nfnet.cli.result import DISTRUSTED, Result, as_columns, first_few
from nfnet.training.data.given_system import length

# Up to this many unknowns are all printed, which fills about a screen.
_MOST_UNKNOWNS = 40
# Of more unknowns, only this many are printed.
_FIRST_UNKNOWNS = 10
# This many right-hand sides fit side by side.
_MOST_SIDES = 4
# A longer name loses its middle, but keeps this many characters of its end, where names often differ.
_LONGEST_NAME = 60
_NAME_END = 20
# The list of least trusted rows holds the distrusted ones, but no fewer and no more than these numbers.
_FEWEST_ROWS = 3
_MOST_ROWS = 20


def summary(result: Result, fit: Fit | None, written: Sequence[str]) -> str:
    """Describe the system, the solve, the unknowns, the least trusted rows and the `written` files."""
    lines = [_for_this_terminal(line) for line in _overview(result, fit)]
    lines += ["", *_unknowns(result, fit)]
    if result.trust is not None:
        lines += ["", *_least_trusted(result, result.trust)]
    if written:
        lines += ["", *(f"Wrote     {printable(path)}" for path in written)]
    return "\n".join(lines)


def _for_this_terminal(line: str) -> str:
    """Spell × and ² in ASCII if the encoding of standard output lacks them."""
    for sign, plain in (("×", "x"), ("²", "^2")):
        if not sign.encode(sys.stdout.encoding or "utf-8", "ignore"):
            line = line.replace(sign, plain)
    return line


def _overview(result: Result, fit: Fit | None) -> list[str]:
    system = result.system
    sides = f", {result.x.shape[1]} right-hand sides" if result.x.ndim > 1 else ""
    status = "converged in" if result.converged else "NOT CONVERGED after"
    steps = "1 step" if result.steps == 1 else f"{result.steps:,} steps"
    lines = [
        f"System    {system.describe()}{sides}",
        f"Status    {status} {steps} (preconditioner: {result.solution.preconditioner})",
    ]
    norm = length(result.residual)
    if fit is None:
        lines.append(f"Residual  {norm:.6g} ({norm / system.b_norm:.3g} of the norm of b)")
    else:
        noise = _listed(fit.noise, ".4g")
        lines.append(f"Residual  {norm:.6g} in all; a standard deviation of {noise} for each row")
        lines.append(_quality(result, fit))
    lines.append(f"Solution  {_meaning(result)}")
    return lines


def _listed(values: np.ndarray, form: str) -> str:
    words = [format(value, form) if np.isfinite(value) else "undefined" for value in np.ravel(values)]
    return first_few(words, _MOST_SIDES)


def _quality(result: Result, fit: Fit) -> str:
    dropped = "" if result.loaded.rows is None else " that lack no value"
    overall = f"R² {_listed(fit.r_squared_all_rows, '.4f')}"
    if result.trust is None:
        return f"Fit       {overall} on {fit.rows:,} rows{dropped}"
    weighted = f"{_listed(fit.r_squared, '.4f')} with each row weighted by its trust"
    return f"Fit       {overall} on all {fit.rows:,} rows{dropped}; {weighted}"


def _meaning(result: Result) -> str:
    """Say which problem x solves."""
    options = result.options
    m, n = result.system.A.shape
    if not result.converged:
        return "none was confirmed; this is the x that was reached"
    conditions = ""
    if options.nonnegative:
        conditions += ", with no coefficient below 0"
        if options.intercept:
            conditions += " but the intercept"
    if result.trust is not None and m > n:
        conditions += ", with each row weighted by its trust"
    if options.damp:
        return f"least squares with damping {options.damp:g}{conditions}"
    if result.exact:
        is_shortest = m < n and not options.nonnegative
        return "the shortest x that meets every equation" if is_shortest else "meets every equation"
    if conditions:
        return f"least squares{conditions}"
    return "least squares, since no x meets every equation"


def _unknowns(result: Result, fit: Fit | None) -> list[str]:
    x = as_columns(result.x)
    count = len(x) if len(x) <= _MOST_UNKNOWNS else _FIRST_UNKNOWNS
    shown = x[:count, :_MOST_SIDES]
    names = [_name(name) for name in result.loaded.names[:count]]
    values = [[f"{value + 0: .10g}" for value in column] for column in shown.T]  # Adding 0 makes -0 into 0.
    if x.shape[1] > 1:
        columns = [["", *names]]
        columns += [[f" for b{j}", *column] for j, column in enumerate(values, 1)]
    elif fit is not None and fit.standard_errors is not None and not result.exact:
        columns = [["", *names], [" coefficient", *values[0]]]
        columns.append(["standard error", *map(_standard_error, fit.standard_errors[:count])])
        if fit.intervals is not None:
            columns.append([" 95% interval", *(_interval(low, high) for low, high in fit.intervals[:count])])
    else:
        columns = [names, values[0]]
    lines = _aligned(columns)
    if shown.shape != x.shape:
        lines.append(f"  ... {shown.size} of {x.size:,} values; --out or --json gives them all")
    return lines


def _standard_error(value: float) -> str:
    return f"{value:.4g}" if np.isfinite(value) else "undetermined"


def _interval(low: float, high: float) -> str:
    return f"{low: .5g} to {high:.5g}" if np.isfinite(low) else ""


def _least_trusted(result: Result, trust: np.ndarray) -> list[str]:
    """List the least trusted rows. A row counts by the right-hand side in which it is trusted least."""
    trust = as_columns(trust)
    side = trust.argmin(1)
    least = trust.min(1)
    if (least == 1).all():
        return ["Trust     1 in every row"]
    residual = as_columns(result.residual)[np.arange(len(side)), side]
    distrusted = int((least < DISTRUSTED).sum())
    order = np.lexsort((-abs(residual), least))  # Among rows of equal trust, the largest residual is first.
    count = min(max(distrusted, _FEWEST_ROWS), _MOST_ROWS)
    rows = order[:count].tolist()

    numbers = result.row_numbers
    lines = result.loaded.lines
    labels = result.loaded.labels
    columns = [["row", *(str(numbers[i]) for i in rows)]]
    if lines is not None:
        columns.append(["file line", *(str(lines[i]) for i in rows)])
    if labels is not None and any(labels[i] != str(numbers[i]) for i in rows):
        columns.append(["label", *(_name(labels[i]) for i in rows)])
    if trust.shape[1] > 1:
        columns.append(["in", *(f"b{side[i] + 1}" for i in rows)])
    columns.append(["trust", *(f"{least[i]:.3f}" for i in rows)])
    columns.append([" residual", *(f"{residual[i]: .4g}" for i in rows)])
    heading = f"Trust     below {DISTRUSTED} in {distrusted:,} of {len(trust):,} rows; the least trusted are"
    return [heading, "", *_aligned(columns)]


def _name(text: str) -> str:
    name = printable(" ".join(text.split()))
    if len(name) <= _LONGEST_NAME:
        return name
    ending = "..." + name[-_NAME_END:]
    return name[: _LONGEST_NAME - len(ending)] + ending


def _aligned(columns: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    return [
        "".join(f"  {cell:<{width}}" for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in zip(*columns, strict=True)
    ]
