"""The fuzzy-weighted Polak-Ribière method as a torch optimizer."""

import math
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.closure import Objective, column
from nfnet.optim.line_search import Point, strong_wolfe
from nfnet.optim.linear_system import ExactSearch
from nfnet.solver.arithmetic import dot
from nfnet.solver.krylov.recurrence import Direction, next_direction
from nfnet.solver.options import Options

FEATURES = ("gradient", "curvature", "value", "movement")
MAX_LOG_WEIGHT = 10.0
# A direction must descend at least this fraction as steeply as a restart would.
SUFFICIENT_DESCENT = 0.01


class StopReason(Enum):
    """Why the optimizer has stopped."""

    CONVERGED = "the direction and the gradient, or a system's recomputed residual, are within tol"
    STALLED = "no step lowers the loss at this precision; use float64 or a larger tol, or check the gradient"
    NOT_FINITE = "the loss or its gradient is NaN or infinite; check the closure and the starting point"
    NOT_POSITIVE_DEFINITE = 'A is not positive definite; drop assume="positive_definite"'


class FuzzyPolakRibiere(torch.optim.Optimizer):
    """Polak-Ribière conjugate gradients in which a fuzzy network weights the step of each coordinate.

    A step is one iteration and calls the closure two or more times, so the closure must give the same loss
    throughout a step. Between steps its data and the parameters may change. All parameters form one vector
    on one device. The state takes three such vectors, or six with a network.

    The method restarts every n steps, for n real unknowns, and on a direction that does not descend.
    `reason` is None while it runs. The search meets the strong Wolfe conditions, except that it steps to
    the vertex, unchecked, of a parabola that fits the loss across a minimum. On a quadratic that is exact.

    With `system=(A, b)` the loss is ‖A x - b‖² / 2, the one parameter is x, and `step` needs no closure. The
    line search is exact, the iterates are those of `nfnet.solve`, and only a stall brings a restart. A wide
    system starts from zero and ends on the solution of least norm. On a square or tall A without full rank,
    weights lead to a least-squares solution that need not be the shortest; `nfnet.solve` finds that one.
    A, b and the weights are read once.

    Args:
        params: the tensors to optimize, real or complex. Those without a gradient stay as they are.
        network: gives each coordinate the weight exp(score) at each restart; None and "neutral" give 1. Its
            inputs may be "gradient", "curvature", "value" and "movement" (since the last restart), each read
            as log₁₀ of its size over the geometric mean of all coordinates. x1 to x4 read these in order, and
            further unnamed inputs read 0. The optimizer does not train the network. With `system`
            it holds step rules, as in `nfnet.solve`.
        system: A and b, as `nfnet.solve` takes them.
        preconditioner: for `system`: any of `solve`'s but "factor". "auto" is "none" without a network.
        assume: for `system`, as in `nfnet.solve`.
        tol: stop when the direction d and the gradient both have a norm of at most `tol`; None is 1e-8.
            With `system` it is the relative tolerance of `nfnet.solve`.
        as_printed: follow the paper to the letter, for comparison: g = ∇E / v, with the scalar v the
            strength of the strongest rule at x (averaged in blocks to fit the network's inputs). A v that
            varies breaks conjugacy, so this is slower.
    """

    def __init__(
        self,
        params: ParamsT,
        network: NeuroFuzzyNetwork | str | None = None,
        *,
        system: tuple[Any, Any] | None = None,
        preconditioner: str = "auto",
        assume: str | None = None,
        tol: float | None = None,
        as_printed: bool = False,
    ) -> None:
        if tol is not None and (not isinstance(tol, int | float) or not 0 <= tol < math.inf):
            raise InputError(f"tol is {tol!r}; give a finite number of 0 or more")
        if not (network is None or network == "neutral" or isinstance(network, NeuroFuzzyNetwork)):
            raise InputError(
                f'network is a {type(network).__name__}; give a NeuroFuzzyNetwork, "neutral" or None'
            )
        given, network = network, None if isinstance(network, str) else network
        self.network = network
        self._search: ExactSearch | None = None
        if system is not None:
            options = Options(tol, None, preconditioner, None if as_printed else given, assume)
            with torch.no_grad():
                self._search = ExactSearch(
                    system, options, partial(_strength, network) if as_printed else None
                )
        elif preconditioner != "auto" or assume is not None:
            raise InputError("preconditioner and assume describe a linear system; pass system=(A, b) too")
        else:
            tol = 1e-8 if tol is None else tol
            if network is not None and not as_printed:
                _feature_names(network)
        super().__init__(params, {"tol": tol, "as_printed": as_printed})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"network": self.network, "_search": self._search}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. All groups share one line search, so none may have options of its own."""
        for key, value in self.defaults.items():
            if self.param_groups and param_group.get(key, value) != self.param_groups[0][key]:
                raise InputError(f"parameter groups differ in {key}; set it once, on the optimizer")
        super().add_param_group(param_group)
        if self._search is not None:
            x, *others = self._parameters
            b, shape = self._search.system.b, self._search.shape
            if others or x.shape != shape or x.device != b.device or x.is_complex() != b.is_complex():
                raise InputError(
                    f"the only parameter is x; give one {b.dtype} tensor of shape {shape} on {b.device}"
                )

    @property
    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    @property
    def reason(self) -> StopReason | None:
        """Why the method has stopped, or None if it is still running."""
        name = self._memory.get("reason")
        return StopReason[name] if name else None

    @property
    def _memory(self) -> dict[str, Any]:
        # Not kept under a parameter, where load_state_dict would round it to that parameter's dtype.
        return self.state.get("iteration", {})  # type: ignore[call-overload]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Iterate once and return the loss before it. The closure calls backward and returns the loss."""
        if self._search is not None:
            return self._step_on_system(self._search, closure)
        if closure is None:
            raise InputError("step needs a closure; pass a function that calls backward and returns the loss")
        objective = Objective(self._parameters, closure)
        # Always evaluated afresh: nothing else can tell whether the closure's data have changed.
        loss, descent = objective.evaluate()
        memory = self._iterate(objective, loss, descent)
        self.state["iteration"] = memory  # type: ignore[index]
        return loss

    def _step_on_system(self, search: ExactSearch, closure: Callable[[], Any] | None) -> Any:
        (x,) = self._parameters
        if closure is None:
            loss = search.residual_squares(x) / 2
        else:
            with torch.enable_grad():
                loss = closure()  # Lightning's training step is in here
        if not x.isfinite().all():
            self.state["iteration"] = {"reason": StopReason.NOT_FINITE.name}  # type: ignore[index]
            return loss
        memory = self._recall(x) or search.start(x)
        if search.verdict(memory) is None:
            memory = search.advance(memory)
        x.copy_(search.position(memory))
        self.state["iteration"] = memory | {"x": x.clone(), "reason": search.verdict(memory)}  # type: ignore[index]
        return loss

    def _recall(self, x: Tensor) -> dict[str, Any]:
        """What the last step left, unless x has been changed since."""
        memory = {k: v.to(x.device) if isinstance(v, Tensor) else v for k, v in self._memory.items()}
        return memory if "x" in memory and torch.equal(memory["x"], x) else {}

    def _iterate(self, objective: Objective, loss: Any, descent: Tensor) -> dict[str, Any]:
        x = objective.position()
        if not (math.isfinite(loss) and descent.isfinite().all()):
            return {"reason": StopReason.NOT_FINITE.name}
        memory = self._recall(x) or {"steps": 0}
        live, epsilon = objective.live, objective.epsilon(loss)
        direction = self._direction(x, descent, memory, live)
        p = direction.p

        # The paper's d is the direction before the weights: the step is α d v.
        size = max(float((p / memory.get("weights", 1.0)).norm()), float(descent.norm()))
        if size <= self.param_groups[0]["tol"]:
            return {"reason": StopReason.CONVERGED.name}

        start = Point(0.0, float(loss), -float(dot(p, descent)))
        noise = 8 * epsilon * abs(start.loss)
        alpha = self._step_length(objective, x, p, start, memory, noise)
        objective.move(x + alpha * p if alpha else x)
        moved = objective.position()
        decrease = -alpha * start.slope
        lost = decrease <= noise and (moved - x).norm() <= 4 * epsilon * (x * live).norm()
        if lost or decrease == 0 or torch.equal(moved, x):
            # Only a restart that gets nowhere is the end.
            return {} if memory["steps"] else {"reason": StopReason.STALLED.name}
        if memory["steps"] == 0:
            memory["restart_alpha"] = alpha
        last = {"x": moved, "p": p, "descent": direction.descent, "gamma": direction.gamma}
        return memory | last | {"steps": memory["steps"] + 1, "decrease": decrease}

    def _direction(self, x: Tensor, descent: Tensor, memory: dict[str, Any], live: Tensor) -> Direction:
        """The next direction. A restart renews the weights and the count of steps in `memory`."""
        printed = self.param_groups[0]["as_printed"]
        if printed:
            descent = descent / _strength(self.network, x)
        if 0 < memory["steps"] < int(live.sum()):
            last = Direction(memory["p"], memory["descent"], memory["gamma"])
            direction = next_direction(descent, descent * memory.get("weights", 1.0), last)
            direction = direction._replace(p=direction.p * live)
            if dot(direction.p, descent) > SUFFICIENT_DESCENT * direction.gamma:
                return direction
        memory["steps"] = 0
        if self.network is not None and not printed:
            weights = _weights(self.network, x, descent, memory)
            memory.update(weights=weights, restart_x=x, restart_descent=descent)
        return next_direction(descent, descent * memory.get("weights", 1.0), None)

    def _step_length(
        self,
        objective: Objective,
        x: Tensor,
        p: Tensor,
        start: Point,
        memory: dict[str, Any],
        noise: float,
    ) -> float:
        """The α of the step x + α p, or 0 if there is none."""
        if not -math.inf < start.slope < 0:
            return 0.0

        def evaluate(alpha: float) -> Point:
            objective.move(x + alpha * p)
            loss, descent = objective.evaluate()
            return Point(alpha, float(loss), -float(dot(p, descent)))

        # Twice the expected step, so that one trial tends to bracket the minimum. A restart should go as far
        # as the last restart did, and any other step should repeat the last decrease.
        if "restart_alpha" not in memory:
            alpha = 1 / max(float(p.norm()), 1e-150)
        elif memory["steps"] == 0:
            alpha = 2 * memory["restart_alpha"]
        else:
            alpha = 2 * memory["decrease"] / -start.slope
        try:
            return strong_wolfe(evaluate, start, alpha, noise)
        except BaseException:
            objective.move(x)
            raise


def _strength(network: NeuroFuzzyNetwork | None, x: Tensor) -> Tensor:
    """The paper's scalar v: the strength of the strongest rule at x."""
    x = column([torch.view_as_real(x.resolve_conj()) if x.is_complex() else x])
    if network is None:
        return x.new_ones(())
    pooled = torch.nn.functional.adaptive_avg_pool1d(x.mT, len(network.inputs))
    return network.strengths(pooled.to(network.c.device)).max().to(x)


def _feature_names(network: NeuroFuzzyNetwork) -> list[str | None]:
    """The feature that each of the network's inputs reads; None reads 0."""
    count = len(network.inputs)
    if network.inputs == tuple(f"x{j + 1}" for j in range(count)):
        return [FEATURES[j] if j < len(FEATURES) else None for j in range(count)]
    for name in network.inputs:
        if name not in FEATURES:
            raise InputError(
                f"the optimizer has no feature {name!r}; name the network's inputs from "
                f"{', '.join(FEATURES)}, or leave them unnamed"
            )
    return list(network.inputs)


def _weights(network: NeuroFuzzyNetwork, x: Tensor, descent: Tensor, memory: dict[str, Any]) -> Tensor:
    """The step weights for the cycle that starts at x."""
    movement = x - memory.get("restart_x", x)
    secant = (descent - memory.get("restart_descent", descent)) / movement
    sizes = dict(zip(FEATURES, (descent, secant, x, movement), strict=True))
    columns = [_decades(sizes[name]) if name else torch.zeros_like(x) for name in _feature_names(network)]
    scores = network.score(torch.cat(columns, -1).to(network.c.device)).to(x)[:, None]
    if not scores.isfinite().all():
        raise InputError(
            "the network's parameters hold NaN or infinity; load good rules or pass network=None"
        )
    # A common factor cancels in the line search.
    return (scores - scores.mean()).clamp(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT).exp()


def _decades(values: Tensor) -> Tensor:
    """log₁₀ of each size over the geometric mean; 0 where the size is zero or unknown."""
    logs = values.abs().log10()
    logs = torch.where(logs.isfinite(), logs, torch.nan)
    return (logs - logs.nanmean()).nan_to_num(0.0)
