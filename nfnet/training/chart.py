"""The picture of a run's convergence."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfnet.training.comparison import Comparison
from nfnet.training.metrics import FLOOR

# Colours that stay apart for colour-blind readers, each with its own dashes.
_STYLES = (
    ("#D55E00", "-"),
    ("#0072B2", "--"),
    ("#000000", ":"),
    ("#CC79A7", "-."),
    ("#009E73", "--"),
    ("#E69F00", "-."),
)


def convergence_figure(comparison: Comparison) -> Figure:
    """Large type in a small figure, since TensorBoard shrinks it to a card."""
    figure = Figure(figsize=(4.4, 4.0), dpi=220, layout="constrained")
    axes = figure.add_subplot()
    lengths = [len(curve) - 1 for curve in comparison.curves.values()]
    # A slow method must not squeeze the first three, which are the ones to tell apart.
    last = max(1, min(max(lengths), max(12, 3 * max(lengths[:3]))))
    for i, (name, (color, dashes)) in enumerate(zip(comparison.curves, _STYLES, strict=False)):
        axes.semilogy(
            np.maximum(comparison.excess(name), FLOOR),
            color=color,
            linestyle=dashes,
            linewidth=1.5 if i else 2.5,
            marker="o" if last <= 30 else None,
            markersize=3 if i else 5,
            zorder=3 if i else 2,
            label=f"{name}: {comparison.outcome(name)}",
        )
    axes.axhline(comparison.goal, color="0.55", linewidth=1, zorder=1)
    axes.set(xlim=(0, last * 1.02), xlabel="step")
    axes.set_ylabel("residual beyond the least, over ‖b‖" if comparison.least else "residual ‖b − Ax‖ / ‖b‖")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        loc="outside lower center",
        title=comparison.heading,
        title_fontproperties={"weight": "bold"},
        frameon=False,
        labelspacing=0.2,
    )
    return figure
