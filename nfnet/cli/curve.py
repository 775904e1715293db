"""The picture of one solve: its residual by step, and a table's fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfnet.cli import printable
from nfnet.cli.fit import Fit
from nfnet.cli.result import Result
from nfnet.io.tensors import from_tensor
from nfnet.training.data.given_system import length

_MOST_CURVES, _FLOOR = 10, 1e-17  # the floor gives a residual of zero a place on a log scale


def residual_figure(result: Result, fit: Fit | None, name: str) -> Figure:
    history, b = from_tensor(result.solution.history), result.system.b
    history, b = history.reshape(len(history), -1), b.reshape(len(b), -1)
    figure = Figure(figsize=(6.4, 4) if fit is None else (10, 4.4), layout="constrained")
    if fit is not None:
        _draw_fit(figure.add_subplot(1, 2, 1), result, fit)
    axes = figure.add_subplot() if fit is None else figure.add_subplot(1, 2, 2)
    for j, steps in enumerate(result.solution.iterations.flatten().tolist()[:_MOST_CURVES]):
        curve = np.maximum(history[: steps + 1, j] / (length(b[:, j]) or 1.0), _FLOOR)
        axes.semilogy(curve, marker="o" if result.steps <= 40 else None, markersize=4, label=f"b{j + 1}")
    if b.shape[1] > 1:
        title = f"first {_MOST_CURVES}" if b.shape[1] > _MOST_CURVES else None
        figure.legend(loc="outside right center", frameon=False, title=title)
    status = "converged" if result.converged else "not converged"
    title = f"{printable(name)}: {status} (preconditioner: {result.solution.preconditioner})"
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="step", ylabel=f"{'' if result.trust is None else 'trust-weighted '}‖b − Ax‖ / ‖b‖")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_fit(axes: Axes, result: Result, fit: Fit) -> None:
    """Of the first right-hand side, and of its real part."""
    b = result.system.b
    trust = result.trust_or_ones
    observed, fitted, trust = (
        each.real.reshape(len(b), -1)[:, 0] for each in (b, b - result.residual, trust)
    )
    for rows, color, label in ((trust >= 0.5, "C0", "trusted"), (trust < 0.5, "C3", "trust below 0.5")):
        style: dict[str, Any] = {
            "markersize": 5 if len(b) < 300 else 2,
            "alpha": 0.7,
            "rasterized": len(b) > 5000,
        }
        axes.plot(observed[rows], fitted[rows], "o", color=color, label=label, markeredgewidth=0, **style)
    axes.axline((observed.mean(), observed.mean()), slope=1, color="0.4", linewidth=1)
    if result.trust is not None:
        axes.legend(frameon=False)
    name = printable(result.loaded.target or "b")[:40]
    axes.set_xlabel(f"observed {name}", parse_math=False)
    axes.set_ylabel(f"fitted {name}", parse_math=False)
    title = f"R² = {np.ravel(fit.r_squared_all_rows)[0]:.3f}"
    if result.trust is not None:
        title += f" on all rows, {np.ravel(fit.r_squared)[0]:.3f} by trust"
    axes.set_title(title)
    axes.spines[["top", "right"]].set_visible(False)
