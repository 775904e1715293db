"""The fuzzy-weighted Polak-Ribière method as a torch optimizer."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, cast

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.optimizer import ParamsT

from nfnet.arguments.options import Options
from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped_copy
from nfnet.optim.closure import Objective
from nfnet.optim.descent import Descent, strength
from nfnet.optim.linear_system import ExactSearch
from nfnet.optim.memory import Memory
from nfnet.optim.reasons import StopReason
from nfnet.optim.weights import feature_names
from nfnet.torch_support.internals import callers

_NO_SCHEDULER = "the line search sets each step's length, so there is no lr to schedule; drop the scheduler"
# Without a `tol`, a smooth loss has converged at this norm of the gradient.
_DEFAULT_TOL = 1e-8


class _Group(dict[str, Any]):
    """A parameter group in which `lr` and `weight_decay` need not be set."""

    def __missing__(self, key: str) -> float:
        """A logger reads the neutral value of an unset option. A scheduler has nothing to change."""
        if key == "lr" and any(callers(LRScheduler)):
            raise InputError(_NO_SCHEDULER)
        return {"lr": 1.0, "weight_decay": 0.0}[key]


class FuzzyPolakRibiere(torch.optim.Optimizer):
    """Polak-Ribière conjugate gradients in which a fuzzy network weights the step of each coordinate.

    A step is one iteration and calls the closure two or more times, so the closure must give the same loss
    throughout a step. Between steps its data and the parameters may change. All parameters form one vector
    on one device. The state takes six such vectors, or three without rules.

    The weights are renewed at each restart. One comes when conjugacy is lost or the weights are out of date;
    or, without rules that read every step, after n steps for n real unknowns. `reason` is None while it runs.
    The search meets the strong Wolfe conditions, except that it steps unchecked to the bottom of a parabola
    that fits the loss across a minimum. On a quadratic that is exact.

    Under DistributedDataParallel it averages the loss over the ranks, and so takes the path of one process.

    A group's `weight_decay` adds that times ‖p‖² / 2 to the loss. Its `lr` weights its steps against those
    of the other groups, so a common factor changes nothing and 0 holds it still.

    With `system=(A, b)` the loss is ‖A x - b‖² / 2, the one parameter is x, and `step` needs no closure. The
    line search is exact, the iterates are those of `nfnet.solve`, and only a stall brings a restart. A wide
    system starts from zero and ends on the solution of least norm. On a square or tall A without full rank,
    weights lead to a least-squares solution that need not be the shortest; `nfnet.solve` finds that one.
    A, b and the weights are read once.

    Args:
        params: the tensors to optimize, real or complex. Those without a gradient stay as they are.
        network: gives each coordinate the weight exp(score), from the features in `optim.weights`. None takes
            the shipped rules, and "neutral" none. The optimizer does not train the network. With `system`
            it holds step rules, as in `nfnet.solve`.
        system: A and b, as `nfnet.solve` takes them.
        preconditioner: for `system`: any of `solve`'s but "factor". "auto" is "none" without a network.
        assume: for `system`, as in `nfnet.solve`.
        tol: stop when the direction d and the gradient both have a norm of at most `tol`. None is 1e-8, times
            the largest gradient so far if that is below 1, or else as small as rounding allows. With `system`
            it is that of `nfnet.solve`.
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
        _check_tol(tol)
        _check_network(network)
        relative = tol is None
        self.network = None if isinstance(network, str) else network
        self._search: ExactSearch | None = None
        takes_shipped_rules = system is None and network is None and not as_printed
        if system is not None:
            step_rules = None if as_printed else network
            options = Options(tol=tol, preconditioner=preconditioner, network=step_rules, assume=assume)
            strength_at = partial(strength, self.network) if as_printed else None
            with torch.no_grad():
                self._search = ExactSearch(system, options, strength_at)
        elif preconditioner != "auto" or assume is not None:
            raise InputError("preconditioner and assume describe a linear system; pass system=(A, b) too")
        else:
            tol = _DEFAULT_TOL if tol is None else tol
            if self.network is not None and not as_printed:
                feature_names(self.network)  # This refuses inputs that the optimizer does not have.
        super().__init__(params, {"tol": tol, "relative": relative, "as_printed": as_printed})
        if takes_shipped_rules:
            self.network = shipped_copy("optimizer").requires_grad_(False).to(self._parameters[0].device)
        self._memory = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"network": self.network, "_search": self._search}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. All groups share one line search, and only `lr` and `weight_decay` may differ."""
        for key in ("tol", "as_printed"):
            if self.param_groups and param_group.get(key, self.defaults[key]) != self.param_groups[0][key]:
                raise InputError(f"parameter groups differ in {key}; set it once, on the optimizer")
        for key in ("lr", "weight_decay"):
            value = param_group.get(key, 0)
            if not (isinstance(value, Real | Tensor) and 0 <= float(value) < math.inf):
                raise InputError(f"a group's {key} is {value!r}; give a finite number of 0 or more")
        if self._search is not None and param_group.get("lr") == 0:
            raise InputError("lr=0 would hold x still, which is all that system=(A, b) moves; leave lr out")
        if self._search is not None and param_group.get("weight_decay"):
            raise InputError("weight_decay does not apply to system=(A, b); use nfnet.solve with damp")
        super().add_param_group(_Group(param_group))
        if self._search is not None:
            _check_unknown(self._parameters, self._search)

    @property
    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    @property
    def reason(self) -> StopReason | None:
        """Why the method has stopped, or None if it is still running."""
        name = self._memory.get("reason")
        return StopReason[name] if name else None

    @property
    def _memory(self) -> Memory:
        # It is not kept under a parameter, where load_state_dict would round it to that parameter's dtype.
        return cast(dict[str, Memory], self.state).get("iteration", {})

    @_memory.setter
    def _memory(self, memory: Memory) -> None:
        cast(dict[str, Memory], self.state)["iteration"] = memory

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Iterate once and return the loss before it. The closure calls backward and returns the loss."""
        if self._search is not None:
            return self._step_on_system(self._search, closure)
        _refuse_scaler()
        if closure is None:
            raise InputError("step needs a closure; pass a function that calls backward and returns the loss")
        _refuse_accumulation(closure)
        objective = Objective(self.param_groups, closure)
        options = self.param_groups[0]
        method = Descent(
            network=self.network,
            tol=options["tol"],
            relative=options.get("relative", False),  # The first release saved no such option.
            as_printed=options["as_printed"],
        )
        memory = {"steepest": self._memory.get("steepest", 0.0)} | self._recall(objective.position())
        with objective.replicas.watch(memory | {"tol": method.tol}):
            # The closure is always called afresh, since nothing else can tell whether its data have changed.
            evaluation = objective.evaluate()
            self._memory = method.iterate(objective, evaluation, memory)
        return evaluation.loss

    def _step_on_system(self, search: ExactSearch, closure: Callable[[], Any] | None) -> Any:
        (x,) = self._parameters
        if closure is None:
            loss = search.residual_squares(x) / 2
        else:
            with torch.enable_grad():
                loss = closure()  # Lightning's training step is in here.
        if not x.isfinite().all():
            self._memory = {"reason": StopReason.NOT_FINITE.name}
            return loss
        memory = self._recall(x)
        if not memory:
            memory = search.start(x)
        if search.verdict(memory) is None:
            memory = search.advance(memory)
        x.copy_(search.position(memory))
        self._memory = memory | {"x": x.clone(), "reason": search.verdict(memory)}
        return loss

    def _recall(self, x: Tensor) -> Memory:
        """Return what the last step left, unless x has been changed since."""
        memory = {k: v.to(x.device) if isinstance(v, Tensor) else v for k, v in self._memory.items()}
        return memory if "x" in memory and torch.equal(memory["x"], x) else {}

    def state_dict(self) -> dict[str, Any]:
        """Tools expect state under parameters alone, so the iteration's is one item of the first group."""
        saved = super().state_dict()
        saved["state"] = {index: {} for group in saved["param_groups"] for index in group["params"]}
        saved["param_groups"][0]["iteration"] = tuple(self._memory.items())
        return saved

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [_Group(group) for group in self.param_groups]
        self._memory = dict(self.param_groups[0].pop("iteration", self._memory))


def _check_tol(tol: object) -> None:
    if tol is not None and not (isinstance(tol, int | float) and 0 <= tol < math.inf):
        raise InputError(f"tol is {tol!r}; give a finite number of 0 or more")


def _check_network(network: object) -> None:
    if not (network is None or network == "neutral" or isinstance(network, NeuroFuzzyNetwork)):
        raise InputError(
            f'network is a {type(network).__name__}; give a NeuroFuzzyNetwork, "neutral" or None'
        )


def _check_unknown(parameters: list[Tensor], search: ExactSearch) -> None:
    """Refuse any parameters but one tensor that can be the system's x."""
    x = parameters[0]
    b = search.system.b
    shape = search.shape
    if len(parameters) > 1 or x.shape != shape or x.device != b.device or x.is_complex() != b.is_complex():
        raise InputError(f"the only parameter is x; give one {b.dtype} tensor of shape {shape} on {b.device}")


def _refuse_scaler() -> None:
    if any(scaler.is_enabled() for scaler in callers(GradScaler)):
        raise InputError(
            "a GradScaler unscales one gradient in a step, but the line search computes several; drop the "
            'scaler and call optimizer.step(closure), or in Lightning use "32-true" for "16-mixed"'
        )


def _refuse_accumulation(closure: object) -> None:
    """Lightning's closure is a partial function of its module, and computes the last batch alone."""
    bound_arguments = getattr(closure, "args", ())
    module = next(iter(bound_arguments), None)
    trainer = getattr(module, "_trainer", None)
    if getattr(trainer, "accumulate_grad_batches", 1) > 1:
        raise InputError(
            "the line search must evaluate the whole loss again, which accumulate_grad_batches does not "
            "allow; set it to 1 and use a larger batch"
        )
