"""The solver as a layer of a larger model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from nfnet.api import run
from nfnet.arguments.bounds import check_bounds
from nfnet.arguments.gather import gather
from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options, require_choice, require_count
from nfnet.arguments.sharded import agree_on_options
from nfnet.autodiff.capture import is_dense, refuse_trace, solve_in_graph
from nfnet.autodiff.unrolled.steps import solve_in_steps
from nfnet.errors import InputError
from nfnet.fitting.early_stopping.solve import in_fixed_steps
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.robust.solve import as_trust
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.buffers import Averageable, as_floating
from nfnet.fuzzy.shipped_rules import learnable_iterate_rules, learnable_rules, shipped_copy
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.solution import Solution
from nfnet.solver.interfaces.settings import MAX_MEMORY
from nfnet.solver.preconditioners.multilevel.rules import is_multilevel
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.torch_support.modes import full_precision, has_double, must_stay_in_graph, uncompiled


class NeuroFuzzySolver(Averageable):
    """``layer(A, b)`` is the x of `nfnet.solve`, for b of shape ``(..., m)``.

    Memory: a copy of the last A with its set-up, which is reused while A stays the same. The backward pass
    holds a few vectors, or with `steps` a few for each step.

    Args:
        damp: as in `solve`. An `nn.Parameter` is learned, and enters by its absolute value.
        robust: True, a network or a `Trust` weights the equations by trust. The task's loss trains its rules.
        steps: None solves to convergence, where the step weights cannot change x and so are frozen.
            K takes exactly K steps and tests nothing; the task's loss then trains the step rules.
        network: the step rules. None takes the shipped ones, or with `steps` eight broad rules near v = 1.
            "neutral" has no learned weights.

    The other arguments are those of `solve`. A `regularizer` or a bound that is an `nn.Parameter` is learned.

    Attributes:
        network: the step rules.
        trust_network: the trust rules, or None.
    """

    damp: float | Tensor
    regularizer: Any
    trust_network: NeuroFuzzyNetwork | None
    lower: Any
    upper: Any
    _infinities = {"lower": -math.inf, "upper": math.inf}

    def __init__(
        self,
        damp: float | Tensor = 0.0,
        robust: bool | NeuroFuzzyNetwork | Trust = False,
        steps: int | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        preconditioner: str | Callable[[Tensor], Tensor] = "auto",
        network: NeuroFuzzyNetwork | str | None = None,
        assume: str | None = None,
        on_failure: str = "warn",
        max_memory: int = MAX_MEMORY,
        method: str = "auto",
        regularizer: Any = None,
        bounds: tuple[Any, Any] | None = None,
        statistics: bool = False,
    ) -> None:
        super().__init__()
        options = Options(
            tol=tol,
            max_iter=max_iter,
            preconditioner=preconditioner,
            network=network,
            assume=assume,
            on_failure=on_failure,
            max_memory=max_memory,
            method=method,
            statistics=statistics,
        )
        # The network becomes a submodule, and joins the options again in each call.
        self._options = replace(options, network=None)
        options.check_mix(bounded=bounds is not None, robust=robust is not False)
        if steps is not None:
            _check_steps(steps, options, robust is not False)
        _check_damp(damp)
        if bounds is not None:
            _refuse_bounds_in_steps(steps)
            _check_each_bound(bounds)

        lower, upper = bounds or (None, None)
        for name, value in {"damp": damp, "regularizer": regularizer, "lower": lower, "upper": upper}.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, as_floating(value))
            else:
                setattr(self, name, value)
        self.steps = steps
        #: Whether the user gave the network, so that "auto" must take steps that it weights.
        self._obeys_network = isinstance(network, NeuroFuzzyNetwork)
        if isinstance(network, NeuroFuzzyNetwork):
            self.network = network
        else:
            self.network = _own_rules(self._options, steps, neutral=network is not None)
        trust = as_trust(robust)
        self.trust_network = None if trust is None else _trust_rules(robust)
        #: What the user knows about the equations, without the trust rules.
        self._known = None if trust is None else replace(trust, network=None)
        self._cache: Cache[Solver] = Cache()
        self._fixed_cache: Cache[Any] = Cache()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("regularizer", "lower", "upper", "_known"):  # An earlier release did not pickle these.
            if not hasattr(self, name):
                setattr(self, name, None)
        for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
            setattr(self, name, as_floating(buffer))

    def extra_repr(self) -> str:
        damp = "tensor" if isinstance(self.damp, Tensor) else self.damp
        return f"damp={damp}, steps={self.steps}, preconditioner={self._options.preconditioner!r}"

    def _gather(self, A: Any, b: Any, weights: Any, x0: Any, regularizer: Any, bounds: Any) -> Arguments:
        if regularizer is None:
            regularizer = self.regularizer
        if bounds is None and self._has_bounds():
            bounds = self._read_bound("lower"), self._read_bound("upper")
        rules = self.network, self.trust_network
        return gather(
            A, b, _magnitude(self.damp), weights, x0, regularizer, bounds, vectors=True, rules=rules
        )

    def _has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    def _options_for(self, matrix: Matrix) -> Options:
        """Return the options with the layer's step rules in their place."""
        options = self._options
        is_automatic = options.preconditioner == "auto"
        is_neutral = options.auto_network == "neutral"
        if options.method == "cgls" and is_neutral and is_automatic:
            return options
        if self._obeys_network or self.steps is not None:
            return replace(options, network=self.network)
        # "auto" uses no rules on a dense matrix, so the cache need not watch them.
        if is_neutral or (is_automatic and isinstance(matrix, Dense)):
            return options
        return replace(options, auto_network=self.network)

    @uncompiled
    def solve(
        self,
        A: Any,
        b: Any,
        weights: Any = None,
        x0: Any = None,
        *,
        regularizer: Any = None,
        bounds: Any = None,
    ) -> Solution:
        """Return the whole `Solution`, with its status and trust. `steps` limits only method="cgls"."""
        arguments = self._gather(A, b, weights, x0, regularizer, bounds)
        options = self._options_for(arguments.matrix)
        if options.method == "cgls" and self.steps is not None:
            options = replace(options, max_iter=self.steps)
        trust = None
        if self.trust_network is not None:
            trust = replace(self._known or Trust(), network=self.trust_network)
        return run(arguments, options, trust, self._cache)

    def _in_steps(self, A: Any, b: Any, weights: Any, x0: Any, regularizer: Any) -> Tensor:
        assert self.steps is not None
        arguments = self._gather(A, b, weights, x0, regularizer, None)
        options = self._options_for(arguments.matrix)
        agree_on_options(arguments.matrix, options, steps=True)
        options.check_shape(arguments.matrix.shape)
        with full_precision(arguments.matrix.device):
            if options.method == "cgls" and arguments.b.numel():
                x = in_fixed_steps(arguments, options, self.steps)
            else:
                x = solve_in_steps(arguments, options, self.steps, self._fixed_cache)
        return arguments.layout.like_x(x).to(arguments.result)

    @uncompiled
    def _outside_graph(self, A: Any, b: Any, weights: Any, x0: Any, regularizer: Any, bounds: Any) -> Tensor:
        refuse_trace()
        if self.steps is None:
            return self.solve(A, b, weights, x0, regularizer=regularizer, bounds=bounds).x
        if bounds is not None:
            _refuse_bounds_in_steps(self.steps)
        return self._in_steps(A, b, weights, x0, regularizer)

    def _in_graph(self, A: Tensor, b: Tensor, weights: Any, x0: Any, regularizer: Any) -> Tensor | None:
        """Record the solve, or return None if a graph cannot hold this layer's options."""
        options = self._options
        if regularizer is None:
            regularizer = self.regularizer
        if self._has_bounds() or not is_dense(A, b, self.damp, weights, x0, regularizer):
            return None
        if self.steps is not None:
            # The groups of the multilevel method depend on A's values.
            multilevel = options.preconditioner == "multilevel" or is_multilevel(self.network)
            return None if multilevel else self._in_steps(A, b, weights, x0, regularizer)
        if regularizer is not None or options.method != "auto":
            return None
        if self._obeys_network or self.trust_network is not None or callable(options.preconditioner):
            return None
        constants = {
            "tol": options.tol,
            "max_iter": options.max_iter,
            "preconditioner": options.preconditioner,
            "network": options.auto_network,
            "assume": options.assume,
            "on_failure": options.on_failure,
            "max_memory": options.max_memory,
        }
        return solve_in_graph(A, b, _magnitude(self.damp), weights, x0, vectors=True, options=constants).x

    def forward(
        self,
        A: Any,
        b: Any,
        weights: Any = None,
        x0: Any = None,
        *,
        regularizer: Any = None,
        bounds: Any = None,
    ) -> Tensor:
        """`regularizer` and `bounds` take the place of the layer's own for this call."""
        x = None
        if bounds is None and must_stay_in_graph():
            x = self._in_graph(A, b, weights, x0, regularizer)
        if x is None:
            x = self._outside_graph(A, b, weights, x0, regularizer, bounds)
        rules_are_unused = self.steps is None or self._options.preconditioner == "none"
        if rules_are_unused and torch.is_grad_enabled():
            # DistributedDataParallel waits for a gradient for every trainable parameter, even a zero one.
            for parameter in self.network.parameters():
                if parameter.requires_grad:
                    x = x + 0 * parameter.sum().to(x.device)
        return x


def _check_steps(steps: int, options: Options, robust: bool) -> None:
    require_count("steps", steps, least=1)
    require_choice("with steps, preconditioner", options.preconditioner, ("auto", *NAMED))
    if robust or options.statistics or options.tol is not None or options.max_iter is not None:
        raise InputError(
            "steps is a fixed budget with no test: leave out robust, tol and max_iter, or steps; "
            "it has no statistics either"
        )


def _check_damp(damp: float | Tensor) -> None:
    """Check damp as a solve of the system 1 · x = 1 would."""
    if isinstance(damp, Tensor) and damp.is_meta:
        return
    device = damp.device if isinstance(damp, Tensor) else torch.device("cpu")
    widest = torch.float64 if has_double(device) else torch.float32
    one = torch.ones(1, 1, dtype=widest, device=device)
    gather(one, one[0], _magnitude(damp), None, None)


def _check_each_bound(bounds: tuple[Any, Any]) -> None:
    check_bounds(bounds)
    # Each bound is checked alone too, since a NaN in its buffer would later be read as infinity.
    lower, upper = bounds
    check_bounds((lower, None))
    check_bounds((None, upper))


def _refuse_bounds_in_steps(steps: int | None) -> None:
    if steps is not None:
        raise InputError("bounds need a solve to convergence: leave out steps, or clamp x after the layer")


def _trust_rules(robust: bool | NeuroFuzzyNetwork | Trust) -> NeuroFuzzyNetwork:
    """Return the user's trust rules, or else a trainable copy of the shipped ones."""
    given = robust.network if isinstance(robust, Trust) else robust
    return given if isinstance(given, NeuroFuzzyNetwork) else shipped_copy("trust")


def _own_rules(options: Options, steps: int | None, neutral: bool) -> NeuroFuzzyNetwork:
    """Return step rules for a layer that was given none. They are trainable only where they can change x."""
    preconditioner = options.preconditioner
    if neutral:
        if preconditioner == "multilevel":
            rules = NeuroFuzzyNetwork.from_rules("IF anything THEN gain is 1", ["level"])
        else:
            rules = NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1", ["magnitude"])
        return rules.requires_grad_(False)
    if steps is not None and options.method == "cgls" and preconditioner == "auto":
        return learnable_iterate_rules()
    if preconditioner == "multilevel":
        rules = shipped_copy("multilevel")
    else:
        rules = shipped_copy("step") if steps is None else learnable_rules()
    return rules.requires_grad_(steps is not None and preconditioner != "none")


def _magnitude(damp: float | Tensor) -> float | Tensor:
    """Only damp² matters, so training may carry a learned damp across zero."""
    return torch.where(damp < 0, -damp, damp) if isinstance(damp, nn.Parameter) else damp
