"""A picture of a network's membership functions."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nfnet.fuzzy.layers import width
from nfnet.fuzzy.network import NeuroFuzzyNetwork
from nfnet.fuzzy.rule_base import seen_range
from nfnet.fuzzy.words import conclusions

DASHES = ("-", "--", ":", "-.")


def membership_figure(network: NeuroFuzzyNetwork) -> Figure:
    """A panel for each input with a curve for each rule that reads it. Grey lies outside the seen range."""
    count, rules = len(network.inputs), len(network.c)
    columns = min(count, 2 if count == 4 else 3)
    rows, legend_columns = math.ceil(count / columns), columns + 1
    height = 2.6 * rows + 0.25 * math.ceil(rules / legend_columns) + 0.6
    figure = Figure(figsize=(4.2 * columns + 1.5, height), layout="constrained")
    styles: list[tuple] = [(colormaps["tab10"](i % 10), DASHES[i // 10 % len(DASHES)]) for i in range(rules)]
    for j in range(count):
        axes = figure.add_subplot(rows, columns, j + 1)
        _draw_input(axes, network, j, styles)
        if j % columns == 0:
            axes.set_ylabel("membership")
    handles = [
        Line2D(
            [], [], color=color, linestyle=dash, label=_literal(f"rule {i}: {network.output} is {value:.3g}")
        )
        for i, ((color, dash), value) in enumerate(zip(styles, conclusions(network), strict=True), 1)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=legend_columns, frameon=False)
    return figure


def _draw_input(axes: Axes, network: NeuroFuzzyNetwork, j: int, styles: list[tuple]) -> None:
    name = network.inputs[j]
    terms = network.terms[name]
    ticks = [centre for centre, _ in terms.values()]
    centres, widths = network.m[:, j].tolist(), width(network.sigma[:, j]).tolist()
    readers = network.mask[:, j].nonzero().flatten().tolist()
    marks = ticks + [centres[i] for i in readers]
    margin = 0.2 * (max(marks) - min(marks)) or 2 * max(widths)
    left, right = min(marks) - margin, max(marks) + margin
    for i in readers:
        # Extra points about the centre, so that a narrow membership keeps its peak.
        x = np.union1d(np.linspace(left, right, 200), centres[i] + widths[i] * np.linspace(-3, 3, 61))
        axes.plot(
            x, np.exp(-(((x - centres[i]) / widths[i]) ** 2)), color=styles[i][0], linestyle=styles[i][1]
        )
    low, high = seen_range(network)
    for start, end in ((left, float(low[j])), (float(high[j]), right)):
        if start < end:
            axes.axvspan(start, end, color="0.92", zorder=0)
    axes.set(xlim=(left, right), ylim=(0, 1.05))
    axes.set_xlabel(_literal(name), fontweight="bold")
    axes.secondary_xaxis("top").set_xticks(
        ticks, [_literal(label).replace(" ", "\n") for label in terms], size=9
    )


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")
