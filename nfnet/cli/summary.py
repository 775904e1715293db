"""The result of `nfnet solve`, for a person at a terminal."""

import sys
from collections.abc import Sequence

import numpy as np

from nfnet.cli import printable
from nfnet.cli.result import Result
from nfnet.training.data.given_system import length

_MOST_UNKNOWNS, _FIRST_UNKNOWNS, _MOST_COLUMNS, _LONGEST_NAME = 40, 10, 4, 60
_FEWEST_ROWS, _MOST_ROWS, _DOUBTED = 3, 20, 0.5


def summary(result: Result, written: Sequence[str]) -> str:
    system, size = result.system, length(result.residual)
    sides = f", {result.x.shape[1]} right-hand sides" if result.x.ndim > 1 else ""
    status = "converged in" if result.converged else "NOT CONVERGED after"
    steps = f"{result.steps:,} step{'s' * (result.steps != 1)}"
    lines = [
        f"System    {system.describe()}{sides}",
        f"Status    {status} {steps} (preconditioner: {result.solution.preconditioner})",
        f"Residual  {size:.6g} ({size / system.b_norm:.3g} of the norm of b)",
        f"Solution  {_meaning(result)}",
        "",
        *_unknowns(result),
    ]
    if result.trust is not None:
        lines += ["", *_least_trusted(result, result.trust)]
    if written:
        lines += ["", *(f"Wrote     {printable(path)}" for path in written)]
    if not "×".encode(sys.stdout.encoding or "utf-8", "ignore"):
        lines[0] = lines[0].replace("×", "x")
    return "\n".join(lines)


def _meaning(result: Result) -> str:
    m, n = result.system.A.shape
    if not result.converged:
        return "none was confirmed; this is the x that was reached"
    weighted = "" if result.trust is None or m <= n else ", with each row weighted by its trust"
    if result.damp:
        return f"least squares with damping {result.damp:g}{weighted}"
    if result.exact:
        return "the shortest x that meets every equation" if m < n else "meets every equation"
    return f"least squares{weighted or ', since no x meets every equation'}"


def _unknowns(result: Result) -> list[str]:
    x = result.x.reshape(len(result.x), -1)
    shown = x[: len(x) if len(x) <= _MOST_UNKNOWNS else _FIRST_UNKNOWNS, :_MOST_COLUMNS]
    columns = [[_name(name) for name in result.loaded.names[: len(shown)]]]
    columns += [[f"{value + 0: .10g}" for value in column] for column in shown.T]  # adding 0 makes -0 into 0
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
    doubted = int((least < _DOUBTED).sum())
    order = np.lexsort((-abs(residual[np.arange(len(side)), side]), least))
    rows = order[: min(max(doubted, _FEWEST_ROWS), _MOST_ROWS)].tolist()
    columns = [["row", *(str(i + 1) for i in rows)]]
    if (lines := result.loaded.lines) is not None:
        columns.append(["file line", *(str(lines[i]) for i in rows)])
    if (labels := result.loaded.labels) is not None and any(labels[i] != str(i + 1) for i in rows):
        columns.append(["label", *(_name(labels[i]) for i in rows)])
    if trust.shape[1] > 1:
        columns.append(["in", *(f"b{side[i] + 1}" for i in rows)])
    columns.append(["trust", *(f"{least[i]:.3f}" for i in rows)])
    columns.append([" residual", *(f"{residual[i, side[i]]: .4g}" for i in rows)])
    heading = f"Trust     below {_DOUBTED} in {doubted:,} of {len(trust):,} rows; the least trusted are"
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
