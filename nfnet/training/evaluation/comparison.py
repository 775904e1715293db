"""The residual by step of each method that a run is compared with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import FuzzyPolakRibiere
from nfnet.solution import Solution
from nfnet.training.config.schema import SolverConfig
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.modules.metrics import FLOOR
from nfnet.training.modules.optimizer_steps import solve_given, zero_start
from nfnet.training.modules.trainer import progress_bar

DIVERGED = 1e3  # a relative residual
_MOST_STEPS, _MOST_WORK = 2000, 2**28  # for a method that Python steps; work is entries times steps


@dataclass(frozen=True)
class Comparison:
    """`curves` holds ‖b - A x‖ / ‖b‖ from step 0. `least` is its minimum, 0 on a consistent system."""

    curves: dict[str, np.ndarray]
    least: float
    goal: float  # the `excess` at which steps are counted

    def excess(self, name: str) -> np.ndarray:
        """The part of the residual that a better x would remove, as far as rounding lets it show."""
        curve = self.curves[name]
        squares = (curve - self.least) * (curve + self.least)
        return np.sqrt(np.maximum(squares, max(FLOOR**2, FLOOR * self.least**2)))

    def steps(self, name: str) -> int | None:
        reached = np.flatnonzero(self.excess(name) <= self.goal)
        return int(reached[0]) if len(reached) else None

    def outcome(self, name: str) -> str:
        if (steps := self.steps(name)) is not None:
            return counted(steps)
        curve = self.curves[name]
        return "diverges" if curve[-1] > DIVERGED else f"over {counted(len(curve) - 1)}"

    @property
    def heading(self) -> str:
        reach = "to within {} of the least residual" if self.least else "to a relative residual of {}"
        return "Steps " + reach.format(f"{self.goal:g}".replace("e-0", "e-"))


def counted(steps: int) -> str:
    return f"{steps:,} step{'' if steps == 1 else 's'}"


def curve_of(system: GivenSystem, solution: Solution) -> np.ndarray:
    history = solution.history.numpy() / system.b_norm
    return np.linalg.norm(history.reshape(len(history), -1), axis=1)


def compare(
    system: GivenSystem,
    config: SolverConfig,
    network: NeuroFuzzyNetwork,
    curves: dict[str, np.ndarray],
    least: float,
) -> Comparison:
    """Add the other methods to the networks' `curves`. Each gets three times their steps, or 50."""
    limit = max(50, 3 * max(len(curve) - 1 for curve in curves.values()))
    plain = solve_given(system, config, "Plain CG", preconditioner="none", max_iter=limit)
    curves = curves | {"plain CG": curve_of(system, plain)}
    limit = min(limit, _MOST_STEPS, max(20, _MOST_WORK // max(1, system.entries)))
    enough = np.hypot(least, max(config.tol or 0.0, 1e-14))
    methods = {"algorithm as printed": _as_printed(system, network, config.tol)} | _splittings(system)
    for name, iterates in methods.items():
        curve = [length(system.b) / system.b_norm]
        with progress_bar(name, limit) as bar, np.errstate(all="ignore"):
            for x in iterates:
                residual = length(system.residual(x)) / system.b_norm
                curve.append(residual if residual < 10 * DIVERGED else 10 * DIVERGED)
                bar.update()
                if len(curve) > limit or not enough < residual <= DIVERGED:
                    break
        curves[name] = np.array(curve)
    return Comparison(curves, least, max(1e-6, config.tol or 0.0))


def _as_printed(system: GivenSystem, network: NeuroFuzzyNetwork, tol: float | None) -> Iterator[np.ndarray]:
    x = zero_start(system)
    optimizer = FuzzyPolakRibiere([x], network, system=(system.A, system.b), tol=tol, as_printed=True)
    while optimizer.reason is None:
        optimizer.step()
        yield x.numpy()


def _splittings(system: GivenSystem) -> dict[str, Iterator[np.ndarray]]:
    """Jacobi and Gauss-Seidel, which need a square A with no zero on its diagonal."""
    A = system.A
    if A.shape[0] != A.shape[1] or not A.diagonal().all():
        return {}

    def iterates(correction: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        x = np.zeros_like(system.b)
        while True:
            x = x + correction(system.residual(x))
            yield x

    diagonal, lower = A.diagonal(), sparse.csc_array(sparse.tril(A))
    lower.indices, lower.indptr = sparse.safely_cast_index_arrays(lower)
    return {
        "Jacobi": iterates(lambda r: (r.T / diagonal).T),
        "Gauss-Seidel": iterates(lambda r: spsolve_triangular(lower, r)),
    }
