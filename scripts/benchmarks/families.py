"""What learned step weights gain on the generated families, and what the shipped ones do elsewhere.

Rules are trained by the configs in configs/, and measured on a member that they have not seen.
"""

import tempfile
import time
from functools import partial
from math import ceil
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from benchmarks.measuring import duration, error, race, speedup, table
from benchmarks.problems import NO_DATA, data_folder, public_matrix
from scipy import sparse
from scipy.sparse.linalg import cg, splu

import nfnet
from nfnet.training.config.files import load_config
from nfnet.training.data.grid_families import FAMILIES, generate
from nfnet.training.data.members import uniform_rules
from nfnet.training.runs.family import run_family

TOL, MAX_ITER, UNSEEN_SEED = 1e-8, 30_000, 1001
UNIFORM_WEIGHTS = (0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.75, 1.8, 1.85, 1.9, 1.95)
SCIPY, TRAINED = "SciPy `cg`, Jacobi", "trained rules"
Result = tuple[np.ndarray, int | None]  # x, and the steps if there are any


def ours(A: Any, b: np.ndarray, preconditioner: str, network: Any = None) -> Result:
    options = {"tol": TOL, "max_iter": MAX_ITER, "assume": "positive_definite"}
    solution = nfnet.solve(A, b, preconditioner=preconditioner, network=network, **options)
    return solution.x.numpy(), int(solution.iterations)


def scipy_cg(A: Any, b: np.ndarray) -> Result:
    steps: list[None] = []
    M = sparse.diags_array(1 / A.diagonal())
    return cg(A, b, rtol=TOL, maxiter=MAX_ITER, M=M, callback=lambda _: steps.append(None))[0], len(steps)


def multigrid(setup: Any, A: Any, b: np.ndarray) -> Result:
    residuals: list[float] = []
    x = setup(A).solve(b, tol=TOL, maxiter=2000, accel="cg", residuals=residuals)
    return x, len(residuals) - 1


def superlu(A: Any, b: np.ndarray) -> Result:
    factor = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factor.solve(b), None


def train(name: str, quick: bool, preconditioner: str = "sweep") -> tuple[nfnet.NeuroFuzzyNetwork, float]:
    brief = {"training.epochs": "1", "family.side": "16", "family.validation_side": "16"}
    changes = {"solver.preconditioner": preconditioner} | (brief if quick else {})
    with tempfile.TemporaryDirectory() as logs:
        start = time.perf_counter()
        report = run_family(load_config(name, changes), Path(logs))
        return nfnet.NeuroFuzzyNetwork.load(report.folder / "rules.json"), time.perf_counter() - start


def contenders(A: Any, b: np.ndarray, network: nfnet.NeuroFuzzyNetwork) -> dict[str, Any]:
    import pyamg

    uniform = min(UNIFORM_WEIGHTS, key=lambda weight: ours(A, b, "sweep", uniform_rules(weight))[1])
    return {
        "none": partial(ours, A, b, "none"),
        "Jacobi": partial(ours, A, b, "diagonal"),
        "all v = 1": partial(ours, A, b, "sweep", uniform_rules(1.0)),
        f"best uniform v, {uniform:g}": partial(ours, A, b, "sweep", uniform_rules(uniform)),
        "shipped rules": partial(ours, A, b, "sweep"),
        TRAINED: partial(ours, A, b, "sweep", network),
        SCIPY: partial(scipy_cg, A, b),
        "PyAMG, classical": partial(multigrid, pyamg.ruge_stuben_solver, A, b),
        "PyAMG, aggregation": partial(multigrid, pyamg.smoothed_aggregation_solver, A, b),
        "SuperLU": partial(superlu, A, b),
    }


def unseen_system(name: str, side: int) -> tuple[Any, np.ndarray, np.ndarray]:
    A = generate(name, 1, side, UNSEEN_SEED)[0]
    A.indices, A.indptr = sparse.safely_cast_index_arrays(A)  # PyAMG takes only 32 bits
    x = np.random.default_rng(UNSEEN_SEED).standard_normal(A.shape[0])
    return A, x, A @ x


def ablation(quick: bool) -> str:
    side, rows, gains, over_jacobi, over_scipy = 32 if quick else 256, [], [], [], []
    for name in FAMILIES:
        network, training = train(name, quick)
        A, expected, b = unseen_system(name, side)
        timed = race(contenders(A, b, network), rounds=1 if quick else 5)
        for method, (seconds, (x, steps)) in timed.items():
            rows.append([name, method, steps or "", duration(seconds), error(A @ x, b), error(x, expected)])
        trained = timed[TRAINED]
        over_jacobi.append(timed["Jacobi"].result[1] / trained.result[1])
        over_scipy.append(timed[SCIPY].seconds / trained.seconds)
        savings = (timed[rival].seconds - trained.seconds for rival in (SCIPY, "shipped rules"))
        repaid = [ceil(training / saving) if saving > 0 else "never" for saving in savings]
        faster = speedup(f"{name}, trained rules against SciPy cg", over_scipy[-1])
        gains.append([name, f"{over_jacobi[-1]:.2f}×", faster, duration(training), *repaid])
    gains.append(
        ["geometric mean", *(f"{geometric_mean(r):.2f}×" for r in (over_jacobi, over_scipy)), "", "", ""]
    )
    header = ["Family", "Fewer steps than Jacobi", "Faster than SciPy `cg`", "Training"]
    return "\n\n".join(
        [
            f"Unseen {side}×{side} grids, b = A x for a random x, to a relative residual of {TOL:g}.",
            table(["Family", "Method", "Steps", "Time", "Residual", "Error in x"], rows),
            table([*header, "Solves to repay it, against `cg`", "against the shipped rules"], gains),
        ]
    )


def public(quick: bool) -> str:
    if (folder := data_folder()) is None:
        return NO_DATA
    paths = sorted((folder / "matrices").glob("*.mtx.gz"), key=lambda path: path.stat().st_size)
    rows, ratios = [], []
    for path in paths[:3] if quick else paths:
        name = path.name.removesuffix(".mtx.gz")
        A = public_matrix(folder, name)
        b = A @ np.sin((np.arange(A.shape[1]) + 1.0) ** 2)
        options = {"tol": TOL, "max_iter": MAX_ITER, "preconditioner": "sweep", "on_failure": "ignore"}
        solutions = [nfnet.solve(A, b, network=network, **options) for network in (uniform_rules(1.0), None)]
        steps = [int(solution.iterations) for solution in solutions]
        cells = [k if s.converged else f"failed after {k}" for k, s in zip(steps, solutions, strict=True)]
        if all(solution.converged for solution in solutions):
            ratios.append(steps[1] / steps[0])
            cells.append(f"{ratios[-1]:.2f}")
        rows.append([name, *cells, ""][:4])
    return (
        table(["Matrix", "Steps, all v = 1", "Steps, shipped rules", "Ratio"], rows)
        + f"\n\nOver the {len(ratios)} that both solve, the ratio is {geometric_mean(ratios):.3f} in the "
        f"geometric mean and {max(ratios):.2f} at most."
    )


def run(quick: bool) -> str:
    return f"{ablation(quick)}\n\n{public(quick)}"
