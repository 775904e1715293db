"""Choosing a run's rules and its answer, by what `nfnet.solve` makes of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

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

# A step under Lightning takes about a millisecond, far more than a compiled one. So the optimizer is tried
# only on a solve of up to this many steps, and an A of up to this many entries.
_MOST_STEPS = 200
_MOST_ENTRIES = 2**16
#: The optimizer's x must agree with the solver's to this relative error, or to tol if that is larger.
_AGREEMENT = 1e-10
#: The paper counts steps until every unknown is right to four decimals.
_FOUR_DECIMALS = 5e-5


@dataclass(frozen=True)
class Answer:
    """The x that a run reports, and how it was reached."""

    x: Tensor
    status: Status
    steps: int
    curve: np.ndarray  # This is the relative residual by step, under the run's rules.
    method: str
    four_decimals: int | None = None  # This is the first step that agrees with x to four decimals.


class Cost(NamedTuple):
    """Costs compare as tuples do, so any solve that converged is better than any that did not."""

    failed: bool
    amount: float  # This is the number of steps, or the residual of a solve that failed.


def status_of(solution: Solution) -> Status:
    """Return the worst status among the right-hand sides."""
    return max(np.ravel(solution.status), key=lambda status: status.value)


def cost_of(solution: Solution) -> Cost:
    if solution.converged.all():
        return Cost(failed=False, amount=int(solution.iterations.max()))
    return Cost(failed=True, amount=length(solution.residual_norm.nan_to_num(np.inf)))


def reach_answer(
    system: GivenSystem, network: NeuroFuzzyNetwork, config: SolverConfig, solution: Solution
) -> Answer:
    """Return the optimizer's x if `solution`, which used the same rules, confirms it; else the solver's."""
    answer = Answer(
        x=solution.x,
        status=status_of(solution),
        steps=int(solution.iterations.max()),
        curve=curve_of(system, solution),
        method="nfnet.solve",
    )
    has_failed = answer.status not in (Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)
    if has_failed and config.max_iter is None:
        return _by_any_method(system, config, answer)
    is_small = 0 < answer.steps <= _MOST_STEPS and system.entries <= _MOST_ENTRIES
    if answer.status is Status.CONVERGED and is_small:
        return _by_optimizer(system, network, config, answer)
    return answer


def _by_any_method(system: GivenSystem, config: SolverConfig, failed: Answer) -> Answer:
    solution = solve_given(system, config, "Solving with a factor", preconditioner="auto")
    return Answer(
        x=solution.x,
        status=status_of(solution),
        steps=failed.steps + int(solution.iterations.max()),
        curve=failed.curve,
        method='nfnet.solve with preconditioner="auto", since the weighted steps did not converge',
    )


def _by_optimizer(
    system: GivenSystem, network: NeuroFuzzyNetwork, config: SolverConfig, solved: Answer
) -> Answer:
    module = Solving(system, network, config)
    most_steps = (
        config.max_iter or 2 * solved.steps + 10
    )  # The optimizer rounds differently, and may need more.
    run_module(module, range(most_steps), 1, "Solving", None)
    x = module.x.detach()
    agrees = length(x - solved.x) <= max(_AGREEMENT, config.tol or 0.0) * length(solved.x)
    if not agrees or module.optimizer.reason is not StopReason.CONVERGED:
        return replace(solved, method="nfnet.solve, since the optimizer alone did not reach the same x")
    is_close = [bool((iterate - x).abs().max() < _FOUR_DECIMALS) for iterate in module.iterates]
    return Answer(
        x=x,
        status=solved.status,
        steps=len(module.iterates) - 1,
        curve=np.array(module.residuals),
        method="FuzzyPolakRibiere under Lightning, confirmed by nfnet.solve",
        four_decimals=is_close.index(True),
    )
