"""Choosing a run's rules and its answer, by what `nfnet.solve` makes of them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import StopReason
from nfnet.solution import Solution
from nfnet.solver.reporting.status import Status
from nfnet.training.config.schema import SolverConfig
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.evaluation.comparison import curve_of
from nfnet.training.modules.optimizer_steps import Solving, solve_given
from nfnet.training.modules.trainer import run_module

# Beyond these a step under Lightning, about a millisecond, costs far more than the kernels' own.
_MOST_STEPS, _MOST_ENTRIES = 200, 2**16
_AGREEMENT = 1e-10  # relative; or tol, if that is larger


@dataclass(frozen=True)
class Answer:
    x: Tensor
    status: Status
    steps: int
    curve: np.ndarray  # of the relative residual under the run's rules
    method: str
    four_decimals: int | None = None  # the first step within 5e-5 of x in every unknown


def status_of(solution: Solution) -> Status:
    """The worst over the right-hand sides."""
    return max(np.ravel(solution.status), key=lambda status: status.value)


def cost_of(solution: Solution) -> tuple[int, float]:
    """Less is better: the steps of a solve that converged, before the residual of one that did not."""
    if solution.converged.all():
        return 0, int(solution.iterations.max())
    return 1, length(solution.residual_norm.nan_to_num(np.inf))


def reach_answer(
    system: GivenSystem, network: NeuroFuzzyNetwork, config: SolverConfig, solution: Solution
) -> Answer:
    """The optimizer's x if `solution`, a solve with the same rules, confirms it; otherwise the solver's."""
    status, steps, curve = status_of(solution), int(solution.iterations.max()), curve_of(system, solution)
    if status not in (Status.CONVERGED, Status.TOLERANCE_UNREACHABLE) and config.max_iter is None:
        solution = solve_given(system, config, "Solving with a factor", preconditioner="auto")
        method = 'nfnet.solve with preconditioner="auto", since the weighted steps did not converge'
        return Answer(solution.x, status_of(solution), steps + int(solution.iterations.max()), curve, method)
    method = "nfnet.solve"
    if status is Status.CONVERGED and 0 < steps <= _MOST_STEPS and system.entries <= _MOST_ENTRIES:
        module = Solving(system, network, config)
        run_module(module, range(config.max_iter or 2 * steps + 10), 1, "Solving", None)
        x = module.x.detach()
        agrees = length(x - solution.x) <= max(_AGREEMENT, config.tol or 0.0) * length(solution.x)
        if agrees and module.optimizer.reason is StopReason.CONVERGED:
            close = next(k for k, y in enumerate(module.iterates) if (y - x).abs().max() < 5e-5)
            method = "FuzzyPolakRibiere under Lightning, confirmed by nfnet.solve"
            return Answer(x, status, len(module.iterates) - 1, np.array(module.residuals), method, close)
        method = "nfnet.solve, since the optimizer alone did not reach the same x"
    return Answer(solution.x, status, steps, curve, method)
