"""Timing, tables and the plot, shared by the sections."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SPEEDUPS: dict[str, float] = {}


class Timed(NamedTuple):
    seconds: float
    result: Any


def race(
    contenders: dict[str, Callable[[], Any]], rounds: int = 5, patience: float = 6.0, once: float = math.inf
) -> dict[str, Timed]:
    """Median times, with the contenders taking turns after one call each to warm up.

    A turn repeats a short call for 20 ms. It starts with a pause, in which the last contender's idle BLAS or
    OpenMP threads stop spinning. A contender that has used `patience` seconds stops after three turns.
    A first call that takes more than `once` seconds is the only one.
    """
    results, first = {}, {}
    for name, function in contenders.items():
        start = time.perf_counter()
        results[name] = function()
        first[name] = time.perf_counter() - start
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(rounds):
        for name, function in contenders.items():
            if first[name] > once or (turn >= 3 and sum(times[name]) > patience):
                continue
            time.sleep(0.1)
            calls: list[float] = []
            while sum(calls) < 0.02:
                start = time.perf_counter()
                function()
                calls.append(time.perf_counter() - start)
            times[name].append(statistics.median(calls))
    return {
        name: Timed(statistics.median(times[name] or [first[name]]), results[name]) for name in contenders
    }


def duration(seconds: float) -> str:
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{rounded(seconds * factor)} {unit}"


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def times(ratio: float) -> str:
    return f"{rounded(ratio)}×"


def speedup(label: str, ratio: float) -> str:
    """Format a peer's time over ours, and keep it for the plot."""
    SPEEDUPS[label] = ratio
    return f"**{times(ratio)}**"


def error(x: Any, expected: Any) -> float:
    x, expected = np.asarray(x), np.asarray(expected)
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected))


def compared(
    prefix: str, label: str, contenders: dict[str, Callable[[], object]], expected: object, rounds: int
) -> list[object]:
    """A row that sets nfnet beside the fastest of its peers. `prefix` leads the label in the plot."""
    timed = race(contenders, rounds)
    ours = timed.pop("nfnet")
    name, best = min(timed.items(), key=lambda item: item[1].seconds)
    ratio = speedup(f"{prefix}{label}, against {name}", best.seconds / ours.seconds)
    return [
        label,
        duration(ours.seconds),
        error(ours.result, expected),
        name,
        duration(best.seconds),
        error(best.result, expected),
        ratio,
    ]


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return (
            "| "
            + " | ".join(f"{cell:.0e}" if isinstance(cell, float) else str(cell) for cell in cells)
            + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def plot_speedups(path: Path, title: str) -> None:
    from matplotlib.figure import Figure

    if not SPEEDUPS:
        print(f"\nNo section gave a speed-up, so {path} was not drawn.")
        return
    figure = Figure(figsize=(10, 1.4 + 0.28 * len(SPEEDUPS)), layout="constrained")
    axes, ratios = figure.subplots(), np.array(list(SPEEDUPS.values()))
    bars = axes.barh(list(SPEEDUPS), ratios - 1, left=1, color=np.where(ratios >= 1, "tab:blue", "tab:red"))
    axes.bar_label(bars, list(map(times, ratios)), padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(ratios.min(), 1) / 8, ratios.max() * 5))
    axes.set_xlabel("the peer's time over nfnet's (to the right of 1, nfnet is faster)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.invert_yaxis()
    axes.margins(y=0.01)
    figure.suptitle(title, fontsize="medium")
    figure.savefig(path, dpi=90)
