"""The picture of one solve: its residual by step, and a table's fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfnet.cli import printable
from nfnet.cli.fit import Fit
from nfnet.cli.result import DISTRUSTED, Result, as_columns
from nfnet.io.tensors import from_tensor
from nfnet.training.data.given_system import length

# Only this many right-hand sides get a curve, since there are no more distinct colours.
_MOST_CURVES = 10
# A relative residual is drawn as at least this, which gives a residual of zero a place on the log scale.
_FLOOR = 1e-17
# A curve of more steps than this has no markers, which would run together.
_MOST_MARKED_STEPS = 40
# From this many rows on, a fit's points are small, so that they hide each other less.
_MANY_ROWS = 300
# More points than this are drawn as pixels, which keeps an SVG or PDF file small.
_MOST_VECTOR_POINTS = 5000
# An axis shows this many characters of the target's name.
_LONGEST_NAME = 40


def residual_figure(result: Result, fit: Fit | None, name: str) -> Figure:
    """Draw the relative residual by step and, to its left, the fit of a table."""
    if fit is None:
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        axes = figure.add_subplot()
    else:
        figure = Figure(figsize=(10, 4.4), layout="constrained")
        _draw_fit(figure.add_subplot(1, 2, 1), result, fit)
        axes = figure.add_subplot(1, 2, 2)
    _draw_history(axes, result, name)
    sides = as_columns(result.system.b).shape[1]
    if sides > 1:
        title = f"first {_MOST_CURVES}" if sides > _MOST_CURVES else None
        figure.legend(loc="outside right center", frameon=False, title=title)
    return figure


def _draw_history(axes: Axes, result: Result, name: str) -> None:
    history = as_columns(from_tensor(result.solution.history))
    b = as_columns(result.system.b)
    marker = "o" if result.steps <= _MOST_MARKED_STEPS else None
    for j, steps in enumerate(result.solution.iterations.flatten().tolist()[:_MOST_CURVES]):
        b_norm = length(b[:, j]) or 1.0
        curve = np.maximum(history[: steps + 1, j] / b_norm, _FLOOR)
        axes.semilogy(curve, marker=marker, markersize=4, label=f"b{j + 1}")
    status = "converged" if result.converged else "not converged"
    title = f"{printable(name)}: {status} (preconditioner: {result.solution.preconditioner})"
    axes.set_title(title, parse_math=False)
    weighting = "" if result.trust is None else "trust-weighted "
    axes.set(xlabel="step", ylabel=f"{weighting}‖b − Ax‖ / ‖b‖")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_fit(axes: Axes, result: Result, fit: Fit) -> None:
    """Draw fitted against observed values, for the real part of the first right-hand side."""
    b = result.system.b
    observed = as_columns(b.real)[:, 0]
    fitted = as_columns((b - result.residual).real)[:, 0]
    trust = as_columns(result.trust_or_ones)[:, 0]

    def draw_points(rows: np.ndarray, color: str, label: str) -> None:
        axes.plot(
            observed[rows],
            fitted[rows],
            "o",
            color=color,
            label=label,
            markeredgewidth=0,
            markersize=5 if len(b) < _MANY_ROWS else 2,
            alpha=0.7,
            rasterized=len(b) > _MOST_VECTOR_POINTS,
        )

    draw_points(trust >= DISTRUSTED, "C0", "trusted")
    draw_points(trust < DISTRUSTED, "C3", f"trust below {DISTRUSTED}")
    axes.axline((observed.mean(), observed.mean()), slope=1, color="0.4", linewidth=1)
    name = printable(result.loaded.target or "b")[:_LONGEST_NAME]
    axes.set_xlabel(f"observed {name}", parse_math=False)
    axes.set_ylabel(f"fitted {name}", parse_math=False)
    title = f"R² = {np.ravel(fit.r_squared_all_rows)[0]:.3f}"
    if result.trust is not None:
        axes.legend(frameon=False)
        title += f" on all rows, {np.ravel(fit.r_squared)[0]:.3f} by trust"
    axes.set_title(title)
    axes.spines[["top", "right"]].set_visible(False)
