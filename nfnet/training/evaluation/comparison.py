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

#: A method has diverged once its relative residual exceeds this. Its curve ends at ten times as much.
DIVERGED = 1e3
# A method whose steps run in Python stops after this many steps, or this many entries times steps, so that
# the comparison does not take longer than the run. It gets `_FEWEST_STEPS` in any case, to draw a curve.
_MOST_STEPS = 2000
_MOST_WORK = 2**28
_FEWEST_STEPS = 20
#: Steps are counted to this relative residual, or to tol if that is larger.
_GOAL = 1e-6
#: A method is not followed below this relative residual, where rounding would keep it from ever ending.
_SOLVED = 1e-14


@dataclass(frozen=True)
class Comparison:
    """The curves of several methods on one system."""

    curves: dict[str, np.ndarray]  # Each holds ‖b - A x‖ / ‖b‖, from step 0.
    least: float  # No x has a smaller relative residual. It is 0 on a consistent system.
    goal: float  # Steps are counted until the `excess` is at most this.

    def excess(self, name: str) -> np.ndarray:
        """Return the part of the residual that a better x would remove, as far as rounding lets it show."""
        curve = self.curves[name]
        squares = (curve - self.least) * (curve + self.least)
        return np.sqrt(np.maximum(squares, max(FLOOR**2, FLOOR * self.least**2)))

    def steps(self, name: str) -> int | None:
        reached = np.flatnonzero(self.excess(name) <= self.goal)
        return int(reached[0]) if len(reached) else None

    def outcome(self, name: str) -> str:
        steps = self.steps(name)
        if steps is not None:
            return counted(steps)
        curve = self.curves[name]
        return "diverges" if curve[-1] > DIVERGED else f"over {counted(len(curve) - 1)}"

    @property
    def heading(self) -> str:
        goal = f"{self.goal:g}".replace("e-0", "e-")
        if self.least:
            return f"Steps to within {goal} of the least residual"
        return f"Steps to a relative residual of {goal}"


def counted(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps:,} steps"


def curve_of(system: GivenSystem, solution: Solution) -> np.ndarray:
    """Return the relative residual by step, over all right-hand sides together."""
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
    affordable = max(_FEWEST_STEPS, _MOST_WORK // max(1, system.entries))
    limit = min(limit, _MOST_STEPS, affordable)
    enough = np.hypot(least, max(config.tol or 0.0, _SOLVED))
    methods = {"algorithm as printed": _as_printed(system, network, config.tol)} | _splittings(system)
    for name, iterates in methods.items():
        curves[name] = _follow(system, name, iterates, limit, enough)
    return Comparison(curves=curves, least=least, goal=max(_GOAL, config.tol or 0.0))


def _follow(
    system: GivenSystem, name: str, iterates: Iterator[np.ndarray], limit: int, enough: float
) -> np.ndarray:
    """Return a method's relative residuals until it reaches `enough`, diverges, or takes `limit` steps."""
    curve = [length(system.b) / system.b_norm]
    with progress_bar(name, limit) as bar, np.errstate(all="ignore"):
        for x in iterates:
            residual = length(system.residual(x)) / system.b_norm
            curve.append(residual if residual < 10 * DIVERGED else 10 * DIVERGED)  # This also replaces NaN.
            bar.update()
            if len(curve) > limit or not enough < residual <= DIVERGED:
                break
    return np.array(curve)


def _as_printed(system: GivenSystem, network: NeuroFuzzyNetwork, tol: float | None) -> Iterator[np.ndarray]:
    """Yield the iterates of the algorithm exactly as the paper prints it."""
    x = zero_start(system)
    optimizer = FuzzyPolakRibiere([x], network, system=(system.A, system.b), tol=tol, as_printed=True)
    while optimizer.reason is None:
        optimizer.step()
        yield x.numpy()


def _splittings(system: GivenSystem) -> dict[str, Iterator[np.ndarray]]:
    """Return the iterates of Jacobi and Gauss-Seidel, which need a square A with no zero on its diagonal."""
    A = system.A
    if A.shape[0] != A.shape[1] or not A.diagonal().all():
        return {}

    def iterates(correction: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        x = np.zeros_like(system.b)
        while True:
            x = x + correction(system.residual(x))
            yield x

    diagonal = A.diagonal()
    lower = sparse.csc_array(sparse.tril(A))
    lower.indices, lower.indptr = sparse.safely_cast_index_arrays(lower)
    return {
        "Jacobi": iterates(lambda r: (r.T / diagonal).T),
        "Gauss-Seidel": iterates(lambda r: spsolve_triangular(lower, r)),
    }
