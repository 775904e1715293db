"""The picture of a run's convergence."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfnet.training.evaluation.comparison import Comparison
from nfnet.training.modules.metrics import FLOOR

# TensorBoard gives these colours to its runs from the second on, so the live chart beside this one agrees.
# Each has its own dashes too, for colour-blind readers.
_STYLES = (
    ("#12B5CB", "-"),
    ("#E52592", "--"),
    ("#F9AB00", ":"),
    ("#9334E6", "-."),
    ("#7CB342", "--"),
    ("#E8710A", "-."),
)


def convergence_figure(comparison: Comparison, told_apart: int = 3) -> Figure:
    """Draw each method's residual by step, on an axis that suits the first `told_apart` methods.

    The type is large and the figure small, since TensorBoard shrinks it to about 400 by 200 pixels.
    """
    figure = Figure(figsize=(5.0, 2.56), dpi=162, layout="constrained")
    axes = figure.add_subplot()
    lengths = [len(curve) - 1 for curve in comparison.curves.values()]
    # A slow method must not squeeze the first few, which are the ones to tell apart.
    widest = max(12, 3 * max(lengths[:told_apart]))
    last = max(1, min(max(lengths), widest))
    for i, (name, (color, dashes)) in enumerate(zip(comparison.curves, _STYLES, strict=False)):
        is_first = (
            i == 0
        )  # The first curve is thicker and lies beneath, so that it shows where others coincide.
        axes.semilogy(
            np.maximum(comparison.excess(name), FLOOR),
            color=color,
            linestyle=dashes,
            linewidth=3 if is_first else 2,
            marker="o" if last <= 30 else None,
            markersize=6 if is_first else 3.5,
            zorder=2 if is_first else 3,
            label=f"{name}\n{comparison.outcome(name)}",
        )
    axes.axhline(comparison.goal, color="0.55", linewidth=1.5, zorder=1)
    axes.set(xlim=(0, last * 1.02), xlabel="step")
    axes.set_ylabel("excess residual / ‖b‖" if comparison.least else "residual / ‖b‖")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("Steps are counted to the grey line", fontsize=10)
    figure.legend(loc="outside right center", frameon=False, labelspacing=0.3, borderpad=0, borderaxespad=0.2)
    return figure
