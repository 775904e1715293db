"""A picture of a network's membership functions."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType, LineStyleType

from nfnet.fuzzy.layers import width
from nfnet.fuzzy.network import NeuroFuzzyNetwork
from nfnet.fuzzy.rule_base import seen_range
from nfnet.fuzzy.words import conclusions

_DASHES: tuple[LineStyleType, ...] = ("-", "--", ":", "-.")


class _Style(NamedTuple):
    color: ColorType
    dash: LineStyleType


def membership_figure(network: NeuroFuzzyNetwork) -> Figure:
    """Draw a panel for each input, with a curve for each rule that reads it.

    Grey lies outside the seen range.
    """
    inputs = len(network.inputs)
    rules = len(network.c)
    columns = 2 if inputs == 4 else min(inputs, 3)
    rows = math.ceil(inputs / columns)
    legend_columns = columns + 1
    legend_rows = math.ceil(rules / legend_columns)
    inches = (4.2 * columns + 1.5, 2.6 * rows + 0.25 * legend_rows + 0.6)
    figure = Figure(figsize=inches, layout="constrained")
    for j in range(inputs):
        axes = figure.add_subplot(rows, columns, j + 1)
        _draw_input(axes, network, j)
        if j % columns == 0:
            axes.set_ylabel("membership")
    handles = []
    for i, value in enumerate(conclusions(network)):
        style = _style(i)
        label = _literal(f"rule {i + 1}: {network.output} is {value:.3g}")
        handles.append(Line2D([], [], color=style.color, linestyle=style.dash, label=label))
    figure.legend(handles=handles, loc="outside lower center", ncols=legend_columns, frameon=False)
    return figure


def _style(rule: int) -> _Style:
    """Give the rules each colour in turn, and another dash whenever the colours run out."""
    colors = colormaps["tab10"]
    dash, color = divmod(rule, colors.N)
    return _Style(color=colors(color), dash=_DASHES[dash % len(_DASHES)])


def _draw_input(axes: Axes, network: NeuroFuzzyNetwork, j: int) -> None:
    name = network.inputs[j]
    terms = network.terms[name]
    ticks = [centre for centre, _ in terms.values()]
    centres = network.m[:, j].tolist()
    widths = width(network.sigma[:, j]).tolist()
    readers = network.mask[:, j].nonzero().flatten().tolist()
    landmarks = ticks + [centres[i] for i in readers]
    extent = max(landmarks) - min(landmarks)
    margin = 0.2 * extent if extent else 2 * max(widths)
    left = min(landmarks) - margin
    right = max(landmarks) + margin
    for i in readers:
        # Extra points about the centre let a narrow membership keep its peak.
        x = np.union1d(np.linspace(left, right, 200), centres[i] + widths[i] * np.linspace(-3, 3, 61))
        membership = np.exp(-(((x - centres[i]) / widths[i]) ** 2))
        style = _style(i)
        axes.plot(x, membership, color=style.color, linestyle=style.dash)
    low, high = seen_range(network)
    for start, end in ((left, float(low[j])), (float(high[j]), right)):
        if start < end:
            axes.axvspan(start, end, color="0.92", zorder=0)
    axes.set(xlim=(left, right), ylim=(0, 1.05))
    axes.set_xlabel(_literal(name), fontweight="bold")
    labels = [_literal(label).replace(" ", "\n") for label in terms]
    axes.secondary_xaxis("top").set_xticks(ticks, labels, size=9)


def _literal(text: str) -> str:
    """Escape dollar signs, between which Matplotlib would read a formula."""
    return text.replace("$", r"\$")
