"""The picture of one solve's residual."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nfnet.cli import printable
from nfnet.cli.result import Result
from nfnet.io.tensors import from_tensor
from nfnet.training.data.given_system import length

_MOST_CURVES, _FLOOR = 10, 1e-17  # the floor gives a residual of zero a place on a log scale


def residual_figure(result: Result, name: str) -> Figure:
    history, b = from_tensor(result.solution.history), result.system.b
    history, b = history.reshape(len(history), -1), b.reshape(len(b), -1)
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot()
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
