"""The fuzzy-weighted Polak-Ribière method as a torch optimizer."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.line_search import Point, strong_wolfe
from nfnet.solver.recurrence import Direction, dot, next_direction

FEATURES = ("gradient", "curvature", "value", "movement")
MAX_LOG_WEIGHT = 10.0
# A direction must descend at least this fraction as steeply as a restart would.
SUFFICIENT_DESCENT = 0.01


class StopReason(Enum):
    """Why a step did not move."""

    CONVERGED = "the direction and the gradient are shorter than tol"
    STALLED = "no step lowers the loss at this precision; use float64 or a larger tol, or check the gradient"
    NOT_FINITE = "the loss or its gradient is NaN or infinite; check the closure and the starting point"


class FuzzyPolakRibiere(torch.optim.Optimizer):
    """Polak-Ribière conjugate gradients in which a fuzzy network weights the step of each coordinate.

    A step is one iteration and calls the closure two or more times, so the closure must give the same loss
    throughout a step. Between steps its data and the parameters may change. All parameters form one vector
    on one device. The state takes three such vectors, or six with a network.

    The method restarts every n steps, for n real unknowns, and on a direction that does not descend.
    `reason` is None while it runs. The search meets the strong Wolfe conditions, except that it steps to
    the vertex, unchecked, of a parabola that fits the loss across a minimum. On a quadratic that is exact.

    Args:
        params: the tensors to optimize, real or complex. Those without a gradient stay as they are.
        network: gives each coordinate the weight exp(score) at each restart; None gives 1. Its inputs may
            be "gradient", "curvature", "value" and "movement" (since the last restart), each read as log₁₀
            of its size over the geometric mean of all coordinates. x1 to x4 read these in order, and
            further unnamed inputs read 0. The optimizer does not train the network.
        tol: stop when the direction d and the gradient both have a norm of at most `tol`.
        as_printed: follow the paper to the letter, for comparison: g = ∇E / v, with the scalar v the
            strength of the strongest rule at x (averaged in blocks to fit the network's inputs). A v that
            varies breaks conjugacy, so this is slower.
    """

    def __init__(
        self,
        params: ParamsT,
        network: NeuroFuzzyNetwork | None = None,
        *,
        tol: float = 1e-8,
        as_printed: bool = False,
    ) -> None:
        if not isinstance(tol, int | float) or not 0 <= tol < math.inf:
            raise InputError(f"tol is {tol!r}; give a finite number of 0 or more")
        if network is not None and not isinstance(network, NeuroFuzzyNetwork):
            raise InputError(f"network is a {type(network).__name__}; give a NeuroFuzzyNetwork or None")
        if network is not None and not as_printed:
            _feature_names(network)
        self.network = network
        super().__init__(params, {"tol": tol, "as_printed": as_printed})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"network": self.network}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. All groups share one line search, so none may have options of its own."""
        for key, value in self.defaults.items():
            if self.param_groups and param_group.get(key, value) != self.param_groups[0][key]:
                raise InputError(f"parameter groups differ in {key}; set it once, on the optimizer")
        super().add_param_group(param_group)

    @property
    def reason(self) -> StopReason | None:
        """Why the latest step did not move, or None if the method is still running."""
        name = self._memory.get("reason")
        return StopReason[name] if name else None

    @property
    def _memory(self) -> dict[str, Any]:
        # Not kept under a parameter, where load_state_dict would round it to that parameter's dtype.
        return self.state.get("iteration", {})  # type: ignore[call-overload]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Iterate once and return the loss before it. The closure calls backward and returns the loss."""
        if closure is None:
            raise InputError("step needs a closure; pass a function that calls backward and returns the loss")
        objective = _Objective([p for group in self.param_groups for p in group["params"]], closure)
        # Always evaluated afresh: nothing else can tell whether the closure's data have changed.
        loss, descent = objective.evaluate()
        memory = self._iterate(objective, loss, descent)
        self.state["iteration"] = memory  # type: ignore[index]
        return loss

    def _iterate(self, objective: "_Objective", loss: Any, descent: Tensor) -> dict[str, Any]:
        x = objective.position()
        if not (math.isfinite(loss) and descent.isfinite().all()):
            return {"reason": StopReason.NOT_FINITE.name}
        memory: dict[str, Any] = {
            k: v.to(x.device) if isinstance(v, Tensor) else v for k, v in self._memory.items()
        }
        if "x" not in memory or not torch.equal(memory["x"], x):
            memory = {"steps": 0}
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
        if printed and self.network is not None:
            pooled = torch.nn.functional.adaptive_avg_pool1d(x.mT, len(self.network.inputs))
            descent = descent / self.network.strengths(pooled.to(self.network.c.device)).max().to(x)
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
        objective: "_Objective",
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


class _Objective:
    """The closure as a function of one real column that holds all the parameters."""

    def __init__(self, params: list[Tensor], closure: Callable[[], Any]) -> None:
        if len({p.device for p in params}) > 1:
            raise InputError("the parameters lie on several devices; move them to one")
        self.params, self.closure = params, closure
        self.views = [_real(p) for p in params]

    def position(self) -> Tensor:
        return _column(self.views)

    def move(self, x: Tensor) -> None:
        for view, part in zip(self.views, x.split([view.numel() for view in self.views]), strict=True):
            view.copy_(part.view(view.shape))

    def evaluate(self) -> tuple[Any, Tensor]:
        """The loss and minus its gradient."""
        for p in self.params:
            p.grad = None
        with torch.enable_grad():
            loss = self.closure()
        if not isinstance(loss, int | float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise InputError("the closure did not return one number; make it return the loss")
        if all(p.grad is None for p in self.params):
            raise InputError("the closure left no gradient on any parameter; call loss.backward() in it")
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.params]
        descent = -_column([_real(gradient.resolve_conj()) for gradient in gradients])
        return loss.detach() if isinstance(loss, Tensor) else loss, descent

    @property
    def live(self) -> Tensor:
        """Which coordinates had a gradient in the latest evaluation."""
        pairs = zip(self.params, self.views, strict=True)
        return torch.cat([v.new_full((v.numel(), 1), p.grad is not None, dtype=torch.bool) for p, v in pairs])

    def epsilon(self, loss: Any) -> float:
        """The precision of the coarsest of the loss and the parameters that it depends on."""
        tensors = [p for p in self.params if p.grad is not None] + (
            [loss] if isinstance(loss, Tensor) else []
        )
        return max(torch.finfo(tensor.dtype).eps for tensor in tensors)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _column(tensors: list[Tensor]) -> Tensor:
    column = torch.cat([tensor.reshape(-1, 1) for tensor in tensors])
    return column.to(torch.promote_types(column.dtype, torch.float32))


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
