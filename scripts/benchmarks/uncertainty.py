"""Error bars, trust on pose graphs and on point matches, and how often a breakdown is announced."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.stats
import torch
from benchmarks import scenes
from benchmarks.measuring import duration, race, rounded, table, times

import nfnet
from nfnet import Trust


def watched(call: Callable[[], Any]) -> tuple[Any, bool, float]:
    """The result, whether it warned, and its seconds."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.perf_counter()
        result = call()
    return result, bool(caught), time.perf_counter() - began


def against_statsmodels() -> str:
    from statsmodels.api import OLS

    gaps = []
    for path in (
        sorted(Path(folder, "tables").glob("*.csv")) if (folder := os.environ.get("NFNET_DATA")) else ()
    ):
        cells = np.genfromtxt(path, delimiter=",", skip_header=1, invalid_raise=False)
        cells = cells[:, np.isfinite(cells).all(0)]
        A, b = np.c_[np.ones(len(cells)), cells[:, :-1]], cells[:, -1]
        if (fit := OLS(b, A).fit()).rsquared < 1 - 1e-9:
            gaps.append(
                abs(nfnet.solve(A, b, statistics=True).statistics.standard_errors.numpy() / fit.bse - 1).max()
            )
    gap = max(gaps, default=0)
    return f"On {len(gaps)} public tables, standard errors differ from statsmodels' by {gap:.0e} at most."


def error_bars(shrink: int) -> str:
    random, side = np.random.default_rng(0), 100 // shrink
    x = scenes.walk(side * side, random)
    line, eye = (
        scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side),
        scipy.sparse.eye_array(side),
    )
    grid = [
        scipy.sparse.kron(eye, line),
        scipy.sparse.kron(line, eye),
        0.1 * scipy.sparse.eye_array(side * side),
    ]
    systems = {
        "pose graph": scenes.graph(scenes.with_closures(x, 0.5, 0.7, random), x, 0, random).A,
        "smoothing on a grid": scipy.sparse.vstack(grid).tocsr(),
    }
    rows = []
    for name, A in systems.items():
        solve = partial(nfnet.solve, A, random.standard_normal(A.shape[0]))
        timed = race(
            {"solve": solve, "all": lambda solve=solve: solve(statistics=True).statistics.standard_errors}
        )
        alone, both = (each.seconds for each in timed.values())
        rows.append(
            [f"{name}, {A.shape[1]:,} unknowns", duration(alone), duration(both), times(both / alone)]
        )
    return table(["Sparse system", "Solve", "with every standard error", "ratio"], rows)


def coverage(trials: int) -> str:
    def cell(m: int, n: int, size: float, one_sided: bool = False) -> str:
        random = np.random.default_rng([m, round(size)])
        A, b = (
            np.dstack([np.ones((trials, m)), random.standard_normal((trials, m, n - 1))]),
            random.standard_normal((trials, m)),
        )
        b[:, : m // 5] += size * (1 if one_sided else random.choice([-1, 1], (trials, m // 5)))
        solution = watched(partial(nfnet.solve, A, b, robust=True, statistics=True))[0]
        widths = torch.from_numpy(scipy.stats.t.ppf(0.975, solution.statistics.degrees_of_freedom))[:, None]
        return f"{(solution.x.abs() < widths * solution.statistics.standard_errors).double().mean():.1%}"

    rows = [
        [f"{m}×{n}", *(cell(m, n, size) for size in (0, 5, 10, 100)), cell(m, n, 10, True)]
        for m, n in ((15, 2), (40, 3), (200, 5), (1000, 4))
    ]
    return table(["95% intervals cover", "clean", "20% off by ±5σ", "±10σ", "±100σ", "+10σ"], rows)


def graphs(shrink: int, trials: int, outcomes: list[tuple[str, bool, bool]]) -> str:
    def cell(edges: np.ndarray, x: np.ndarray, share: float, trusted: bool) -> tuple[str, float]:
        ratios, costs = [], []
        for seed in range(100, 100 + trials):
            graph = scenes.graph(edges, x, round(share * len(edges)), np.random.default_rng(seed))
            robust = Trust(trusted=graph.odometry) if trusted else True
            solution, warned, seconds = watched(partial(nfnet.solve, graph.A, graph.b, robust=robust))
            ratios.append(graph.miss(solution.x) / graph.miss(graph.fit(graph.good * 1.0)))
            costs.append(seconds / 25 / watched(partial(graph.fit, np.ones(len(graph.b))))[2])
            outcomes.append(("pose graphs", ratios[-1] > 5, warned))
        return f"{rounded(np.median(ratios))} ({rounded(max(ratios))})", float(np.median(costs))

    rows = []
    for name, edges, x in scenes.graph_kinds(shrink):
        cells = [cell(edges, x, *case) for case in ((0, False), (0.05, True), (0.02, False))]
        rows.append(
            [
                name,
                f"{len(x):,}",
                *(text for text, _ in cells),
                " / ".join(f"{cost:.1f}" for _, cost in cells),
            ]
        )
    head = ["Graph", "Poses", "Clean", "5% false, odometry trusted", "2% false, nothing trusted", "Times"]
    return table(head, rows)


def ransacs(matches: scenes.Matches) -> Iterator[tuple[str, Callable[[], Any]]]:
    import cv2
    from sklearn.linear_model import LinearRegression, RANSACRegressor

    points, affine = (matches.source, matches.target), matches.unknowns == 6
    for name in ("RANSAC", "USAC_MAGSAC"):
        given = {
            "method": getattr(cv2, name),
            "ransacReprojThreshold": 3.5,
            "maxIters": 40_000,
            "confidence": 0.999,
        }
        yield (
            "OpenCV",
            lambda given=given: (cv2.estimateAffine2D if affine else cv2.findHomography)(*points, **given)[0],
        )

    def by_rows() -> np.ndarray:
        model = RANSACRegressor(
            LinearRegression(fit_intercept=False), residual_threshold=3.5, max_trials=1000, random_state=0
        )
        if affine:  # as one regression with two outputs, whose draws are whole matches
            return (
                model.set_params(residual_threshold=5.0, min_samples=3)
                .fit(matches.system()[0][::2, :3], matches.target)
                .estimator_.coef_
            )
        return model.set_params(min_samples=8).fit(*matches.system()).estimator_.coef_

    yield "scikit-learn", by_rows


def maps(trials: int, outcomes: list[tuple[str, bool, bool]]) -> str:
    rows, known = [], Trust(groups=np.arange(400) // 2, noise=1.0)
    for unknowns, wrong in ((each, share) for each in (6, 8) for share in (0.45, 0.65, 0.85, 0.92)):
        results: dict[tuple[str, int], list[tuple[float, float]]] = {}
        for seed in range(100, 100 + trials):
            matches = scenes.matches(unknowns, wrong, seed)
            for kind, robust in (("matches, nothing known", True), ("matches, groups and noise", known)):
                solution, warned, seconds = watched(partial(nfnet.solve, *matches.system(), robust=robust))
                outcomes.append((kind, (miss := matches.miss(solution.x.numpy())) > 2, warned))
            results.setdefault(("nfnet", 0), []).append((miss, seconds))
            for setting, (name, call) in enumerate(ransacs(matches)):
                if name != "scikit-learn" or seed < 105:  # which is slow
                    found, _, seconds = watched(call)
                    results.setdefault((name, setting), []).append((matches.miss(found), seconds))
        cells: dict[str, tuple[Any, str]] = {}
        for (name, _), pairs in results.items():
            misses, seconds = np.array(pairs).T
            text = f"{(misses < 2).sum()} of {len(misses)}; {rounded(np.median(misses))} px"
            text += f"; {duration(np.median(seconds))}"
            entry = (-(misses < 2).sum(), np.median(seconds)), text
            cells[name] = min(cells.get(name, entry), entry)
        rows.append(
            [
                "affine" if unknowns == 6 else "homography",
                f"{wrong:.0%}",
                *(text for _, text in cells.values()),
            ]
        )
    return table(["Map", "Wrong", "nfnet", "OpenCV", "scikit-learn"], rows)


def other_kinds(trials: int) -> str:
    """With rules that trust every equation, a sparse system keeps the weights of its search."""
    rules = {
        "shipped": None,
        "none": nfnet.NeuroFuzzyNetwork.from_rules("IF anything THEN trust is 0.999", ["residual"]),
    }
    ratios: dict[str, dict[str, list[float]]] = {}
    for seed in range(trials):
        for name, A, x, b, good, known in scenes.other_problems(np.random.default_rng(seed)):
            best, found = (
                np.linalg.norm(nfnet.solve(A, b, weights=good * 1.0).x.numpy() - x),
                ratios.setdefault(name, {}),
            )
            options = {key: Trust(network, **known) for key, network in rules.items()} | {"plain": False}
            for key, robust in options.items():
                with torch.no_grad():
                    solution = watched(partial(nfnet.solve, A, b, robust=robust))[0]
                found.setdefault(key, []).append(np.linalg.norm(solution.x.numpy() - x) / best)
    rows = [[name, *(rounded(np.median(each)) for each in found.values())] for name, found in ratios.items()]
    return table(["Kind", "Shipped rules", "Rules that trust all", "Least squares"], rows)


def regressions(trials: int, outcomes: list[tuple[str, bool, bool]]) -> None:
    for seed, share in enumerate(np.linspace(0, 0.7, 10 * trials)):
        random = np.random.default_rng(seed)
        A, b = np.c_[np.ones(200), random.standard_normal((200, 4))], random.standard_normal(200)
        bad = round(200 * share)
        b[:bad] += random.uniform(0 if seed % 2 else -100, 100, bad)
        solution, warned, _ = watched(partial(nfnet.solve, A, b, robust=True))
        outcomes.append(("regressions, up to 70% bad", bool(solution.x.norm() > 1.5), warned))


def announced(outcomes: list[tuple[str, bool, bool]]) -> str:
    def cell(kind: str, failed: bool) -> str:
        warned = [each[2] for each in outcomes if each[:2] == (kind, failed)]
        return f"{sum(warned)} of {len(warned)}"

    rows = [
        [kind, cell(kind, True), cell(kind, False)] for kind in dict.fromkeys(each[0] for each in outcomes)
    ]
    return table(["Warnings on", "failures", "good fits"], rows)


def run(quick: bool) -> str:
    shrink, trials = (10, 1) if quick else (1, 20)
    outcomes: list[tuple[str, bool, bool]] = []
    parts = [
        against_statsmodels(),
        error_bars(shrink),
        coverage(50 * trials),
        graphs(shrink, max(1, trials // 2), outcomes),
        maps(trials, outcomes),
        other_kinds(max(1, trials // 2)),
    ]
    regressions(trials, outcomes)
    return "\n\n".join([*parts, announced(outcomes)])
