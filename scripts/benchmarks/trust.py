"""Error and time of robust solves, beside an ablation and scikit-learn's and statsmodels' estimators.

The problems are generated here, apart from those that the rules were trained on.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import nfnet
from nfnet.fitting.robust.evidence import RowEvidence
from nfnet.fitting.robust.rounds import run_rounds
from nfnet.training.modules.trust_rules import prior_rules

ROWS, COLUMNS, NOISE, SEED = 200, 5, 0.1, 7001
SHARES = (0.1, 0.2, 0.3)
Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Case(NamedTuple):
    """Outliers of `size` standard deviations; a cluster lies `distance` from the other rows of A."""

    kind: str
    size: float = 0
    distance: float = 0
    spread: float = 0

    def __str__(self) -> str:
        cluster = f", {self.distance:g} away, spread {self.spread:g}" if self.distance else ""
        return self.kind + (f" {self.size:g}σ" if self.size else "") + cluster


CLEAN = [Case("clean"), Case("clean, lognormal A")]
CASES = [
    *(Case(kind, size) for kind in ("scattered", "one-sided") for size in (5, 10, 100, 1e9)),
    Case("Cauchy", 10),
    Case("cluster", 5, 3, 0.1),
    Case("cluster", 5, 5, 1),
    Case("cluster", 5, 10, 0.1),
    Case("cluster", 5, 10, 1),
    Case("cluster", 5, 20, 1),
    Case("cluster", 10, 3, 1),
    Case("cluster", 10, 10, 0.01),
    Case("cluster", 10, 10, 1),
    Case("cluster", 50, 5, 0.3),
    Case("cluster", 50, 10, 2),
    Case("cluster", 50, 100, 1),
    Case("cluster", 1e4, 1000, 1),
]
COMPARED = [
    Case("clean"),
    Case("scattered", 10),
    Case("one-sided", 10),
    Case("cluster", 5, 10, 1),
    Case("cluster", 10, 10, 0.01),
    Case("cluster", 50, 5, 0.3),
    Case("cluster", 50, 100, 1),
]


class Problems(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    good: np.ndarray

    def error(self, x: np.ndarray) -> float:
        """The median error in x, over that of least squares on the good equations alone."""
        best = weighted_fit(self.A, self.b, self.good)
        return float(
            np.median(np.linalg.norm(x - self.x, axis=1)) / np.median(np.linalg.norm(best - self.x, axis=1))
        )


def weighted_fit(A: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights, dtype=float)[..., None]
    return (np.linalg.pinv(A * root) @ (b[..., None] * root))[..., 0]


def generate(case: Case, share: float, intercept: bool, count: int, seed: int = SEED) -> Problems:
    random = np.random.default_rng([seed, round(100 * share), intercept, *str(case).encode()])
    A, x = random.standard_normal((count, ROWS, COLUMNS)), random.standard_normal((count, COLUMNS))
    noise = random.standard_normal((count, ROWS))
    bad = random.permuted(np.tile(np.arange(ROWS) < round(share * ROWS), (count, 1)), axis=1)
    if case in CLEAN:
        bad[:] = False
        A = A if case.kind == "clean" else np.exp(A)
    elif case.kind == "cluster":
        axis = random.standard_normal((count, 1, COLUMNS)) * (np.arange(COLUMNS) >= intercept)
        centre = case.distance * axis / np.linalg.norm(axis, axis=2, keepdims=True)
        A = np.where(bad[..., None], centre + case.spread * A, A)
        noise = np.where(bad, case.size + min(case.spread, 1) * noise, noise)
    else:
        signs = {"scattered": random.choice([-1, 1], bad.shape), "Cauchy": random.standard_cauchy(bad.shape)}
        noise += bad * case.size * signs.get(case.kind, 1)
    if intercept:
        A[..., 0] = 1
    return Problems(A, (A @ x[..., None])[..., 0] + NOISE * noise, x, ~bad)


def robust_fit(A: np.ndarray, b: np.ndarray, robust: bool | nfnet.NeuroFuzzyNetwork = True) -> np.ndarray:
    with torch.no_grad():
        return nfnet.solve(A, b, robust=robust).x.numpy()


def tukey_fit(A: np.ndarray, b: np.ndarray, limit: float) -> np.ndarray:
    """The same start and rounds, with Tukey's biweight of the `residual` feature in the network's place."""
    evidence = RowEvidence(torch.from_numpy(A), torch.from_numpy(b)[..., None])
    verdict = run_rounds(evidence, lambda features: (1 - (features[..., 0] / limit) ** 2).clamp_min(0) ** 2)
    return weighted_fit(A, b, verdict.trust[..., 0].numpy())


def peers() -> dict[str, dict[str, Fit]]:
    """Each peer's settings. RANSAC alone is also offered thresholds that come from the true noise."""
    from sklearn.linear_model import HuberRegressor, LinearRegression, RANSACRegressor
    from statsmodels.robust import norms
    from statsmodels.robust.robust_linear_model import RLM

    def huber(A: np.ndarray, b: np.ndarray, epsilon: float) -> np.ndarray:
        return HuberRegressor(epsilon=epsilon, alpha=0, fit_intercept=False, max_iter=500).fit(A, b).coef_

    def ransac(A: np.ndarray, b: np.ndarray, threshold: float | None) -> np.ndarray:
        inner = LinearRegression(fit_intercept=False)
        model = RANSACRegressor(inner, residual_threshold=threshold, max_trials=300, random_state=0)
        return model.fit(A, b).estimator_.coef_

    def rlm(A: np.ndarray, b: np.ndarray, norm: object) -> np.ndarray:
        return RLM(b, A, M=norm).fit().params

    shapes = {"Huber": norms.HuberT(), "Hampel": norms.Hampel()}
    shapes |= {f"Tukey {c}": norms.TukeyBiweight(c) for c in (2, 3, 4.685)}
    return {
        "scikit-learn Huber": {f"epsilon {e}": partial(huber, epsilon=e) for e in (1.0, 1.35, 2.5)},
        "scikit-learn RANSAC": {"default threshold": partial(ransac, threshold=None)}
        | {f"threshold {k}σ": partial(ransac, threshold=k * NOISE) for k in (2, 3, 4)},
        "statsmodels RLM": {name: partial(rlm, norm=norm) for name, norm in shapes.items()},
    }


def one_by_one(fit: Fit, problems: Problems) -> tuple[float, float]:
    """The error, and the median milliseconds for a problem."""
    answers, times = [], []
    with warnings.catch_warnings(action="ignore"):
        for A, b in zip(problems.A, problems.b, strict=True):
            begun = time.perf_counter()
            answers.append(fit(A, b))
            times.append(time.perf_counter() - begun)
    return problems.error(np.stack(answers)), 1e3 * float(np.median(times))


def table(title: str, head: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows)]
    return "\n".join([f"### {title}", "", *lines])


def bars(count: int) -> str:
    def cell(case: Case, share: float) -> str:
        both = (generate(case, share, intercept, count) for intercept in (False, True))
        return " / ".join(f"{p.error(robust_fit(p.A, p.b)):.2f}" for p in both)

    rows = [[str(case), cell(case, 0), "", "", ""] for case in CLEAN]
    rows += [[str(case), "", *(cell(case, share) for share in SHARES)] for case in CASES]
    head = ["Bad equations", "0%", *(f"{share:.0%}" for share in SHARES)]
    return table("Error of the shipped rules, without / with an intercept", head, rows)


def designs() -> dict[str, np.ndarray]:
    t, random = np.linspace(0, 1, ROWS), np.random.default_rng(SEED)
    return {
        **{f"polynomial of degree {degree}": np.vander(t, degree + 1) for degree in (3, 7)},
        "20 hat functions": np.maximum(0, 1 - np.abs(19 * t[:, None] - np.arange(20))),
        "intercept and 5 dummies": np.c_[np.ones(ROWS), random.random((ROWS, 5)) < 0.1],
        "sparse 1000×100, 3% stored": random.normal(size=(1000, 100)) * (random.random((1000, 100)) < 0.03),
    }


def structured(count: int) -> str:
    """The true x is zero, σ is 1, and each equation is off by ±100 with the given chance."""

    def cell(A: np.ndarray, members: int, share: float) -> str:
        random = np.random.default_rng([SEED, round(100 * share)])
        bad = random.random((members, len(A))) < share
        b = random.standard_normal(bad.shape) + bad * random.choice([-100, 100], bad.shape)
        solution = nfnet.solve(np.tile(A, (members, 1, 1)), b, robust=True)
        failed = (np.abs(solution.x.numpy() @ A.T).max(1) > 10).sum()
        return f"{failed} / {np.median(((solution.trust.numpy() < 0.5) & ~bad).sum(1)):g}"

    shares, rows = (0, *SHARES), []
    for name, A in designs().items():
        members = count if len(A) == ROWS else max(1, count // 20)
        rows.append([name, str(members), *(cell(A, members, share) for share in shares)])
    head = ["Design", "Problems", *(f"{share:.0%}" for share in shares)]
    return table(
        "Structured designs: fits off by over 10σ / median good rows with trust under 0.5", head, rows
    )


def ablation(count: int) -> str:
    methods: dict[str, Fit] = {
        "shipped rules": robust_fit,
        "rules before training": partial(robust_fit, robust=prior_rules()),
        "Tukey 4.685": partial(tukey_fit, limit=4.685),
        "Tukey 3": partial(tukey_fit, limit=3.0),
    }
    clean = [generate(case, 0, True, count) for case in CLEAN]
    bad = [generate(case, share, True, count) for case in CASES for share in SHARES]
    rows = []
    for name, fit in methods.items():
        errors = np.array([p.error(fit(p.A, p.b)) for p in bad])
        mean, worst_clean = np.exp(np.log(errors).mean()), max(p.error(fit(p.A, p.b)) for p in clean)
        rows.append(
            [
                name,
                *(f"{v:.2f}" for v in (worst_clean, mean, errors.max())),
                f"{(errors > 1.5).sum()} of {len(bad)}",
            ]
        )
    head = ["Trust from", "Clean, worst", "Bad, geometric mean", "Bad, worst", "Cases over 1.5"]
    return table("Ablation: the same start and rounds, with an intercept", head, rows)


def comparison(count: int) -> str:
    methods = {"nfnet": {"": robust_fit}, **peers()}
    errors, times = [], []
    for case in COMPARED:
        problems = generate(case, 0 if case in CLEAN else 0.3, True, count)
        best = [min(one_by_one(fit, problems) for fit in settings.values()) for settings in methods.values()]
        plain = problems.error(robust_fit(problems.A, problems.b, False))
        begun = time.perf_counter()
        robust_fit(problems.A, problems.b)
        batched = 1e3 * (time.perf_counter() - begun) / count
        errors.append([str(case), *(f"{error:.2f}" for error, _ in best), f"{plain:.2f}"])
        times.append([str(case), *(f"{spent:.1f}" for _, spent in best), f"{batched:.2f}"])
    head = ["30% bad equations", *methods]
    return "\n\n".join(
        [
            table(
                "Error beside the peers, each at its best setting for the row",
                [*head, "least squares"],
                errors,
            ),
            table("Milliseconds for a problem, at those settings", [*head, "nfnet, as one batch"], times),
        ]
    )


def run(quick: bool) -> str:
    count = 8 if quick else 200
    return "\n\n".join(part(count) for part in (bars, structured, ablation, comparison))
