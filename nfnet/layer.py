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
from nfnet.operators.dense import Dense
from nfnet.solution import Solution
from nfnet.solver.interfaces.settings import MAX_MEMORY
from nfnet.solver.preconditioners.multilevel.rules import is_multilevel
from nfnet.solver.runner.cache import Cache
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

    damp: Any
    regularizer: Any
    trust_network: Any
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
        self._options = replace(
            Options(
                tol=tol,
                max_iter=max_iter,
                preconditioner=preconditioner,
                network=network,
                assume=assume,
                on_failure=on_failure,
                max_memory=max_memory,
                method=method,
                statistics=statistics,
            ),
            network=None,
        )
        self._options.check_mix(bounds is not None, robust is not False)
        if steps is not None:
            require_count("steps", steps, least=1)
            require_choice("with steps, preconditioner", preconditioner, ("auto", *NAMED))
            if robust is not False or statistics or tol is not None or max_iter is not None:
                raise InputError(
                    "steps is a fixed budget with no test: leave out robust, tol and max_iter, or steps; "
                    "it has no statistics either"
                )
        if not (isinstance(damp, Tensor) and damp.is_meta):
            device = damp.device if isinstance(damp, Tensor) else torch.device("cpu")
            widest = torch.float64 if has_double(device) else torch.float32
            one = torch.ones(1, 1, dtype=widest, device=device)
            gather(one, one[0], _magnitude(damp), None, None)  # checks damp
        if bounds is not None:
            _refuse_bounds_in_steps(steps)
            check_bounds(bounds)
            # Each bound is checked alone too, since a NaN in its buffer will be read as infinity.
            check_bounds((bounds[0], None))
            check_bounds((None, bounds[1]))
        lower, upper = bounds or (None, None)
        for name, value in {"damp": damp, "regularizer": regularizer, "lower": lower, "upper": upper}.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, as_floating(value))
            else:
                setattr(self, name, value)
        self.steps, self._obeys_network = steps, isinstance(network, NeuroFuzzyNetwork)
        if isinstance(network, NeuroFuzzyNetwork):
            self.network = network
        else:
            self.network = _own_rules(self._options, steps, neutral=network is not None)
        trust, given = as_trust(robust), robust.network if isinstance(robust, Trust) else robust
        self.trust_network = trust and (
            given if isinstance(given, NeuroFuzzyNetwork) else shipped_copy("trust")
        )
        self._known = trust and replace(trust, network=None)
        self._cache: Cache[Any] = Cache()
        self._fixed_cache: Cache[Any] = Cache()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("regularizer", "lower", "upper", "_known"):  # which an earlier release did not pickle
            if not hasattr(self, name):
                setattr(self, name, None)
        for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
            setattr(self, name, as_floating(buffer))

    def extra_repr(self) -> str:
        damp = "tensor" if isinstance(self.damp, Tensor) else self.damp
        return f"damp={damp}, steps={self.steps}, preconditioner={self._options.preconditioner!r}"

    def _gather(
        self, A: Any, b: Any, weights: Any, x0: Any, regularizer: Any, bounds: Any
    ) -> tuple[Arguments, Options]:
        regularizer = self.regularizer if regularizer is None else regularizer
        if bounds is None and not (self.lower is None and self.upper is None):
            bounds = self._read_bound("lower"), self._read_bound("upper")
        given = A, b, _magnitude(self.damp), weights, x0, regularizer, bounds
        arguments = gather(*given, vectors=True, rules=(self.network, self.trust_network))
        if (
            self._options.method == "cgls"
            and self._options.auto_network
            and self._options.preconditioner == "auto"
        ):
            return arguments, self._options
        if self._obeys_network or self.steps is not None:
            return arguments, replace(self._options, network=self.network)
        if isinstance(arguments.matrix, Dense) and self._options.preconditioner == "auto":
            return arguments, self._options  # which takes no rules, so that the cache need not watch them
        return arguments, replace(self._options, auto_network=self._options.auto_network or self.network)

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
        """The whole `Solution`, with its status and trust. `steps` limits it only with method="cgls"."""
        arguments, options = self._gather(A, b, weights, x0, regularizer, bounds)
        if options.method == "cgls" and self.steps is not None:
            options = replace(options, max_iter=self.steps)
        trust = (
            None
            if self.trust_network is None
            else replace(self._known or Trust(), network=self.trust_network)
        )
        return run(arguments, options, trust, self._cache)

    def _in_steps(self, A: Any, b: Any, weights: Any, x0: Any, regularizer: Any, bounds: Any) -> Tensor:
        if bounds is not None:
            _refuse_bounds_in_steps(self.steps)
        arguments, options = self._gather(A, b, weights, x0, regularizer, None)
        agree_on_options(arguments.matrix, options, steps=True)
        options.check_shape(arguments.matrix.shape)
        with full_precision(arguments.matrix.device):
            if options.method == "cgls" and arguments.b.numel():
                x = in_fixed_steps(arguments, options, self.steps or 0)
            else:
                x = solve_in_steps(arguments, options, self.steps or 0, self._fixed_cache)
        return arguments.layout.like_x(x).to(arguments.result)

    @uncompiled
    def _outside_graph(self, *given: Any, **more: Any) -> Tensor:
        refuse_trace()
        return self.solve(*given, **more).x if self.steps is None else self._in_steps(*given, **more)

    def _in_graph(self, A: Tensor, b: Tensor, weights: Any, x0: Any, regularizer: Any) -> Tensor | None:
        """None if a graph cannot hold this layer's options."""
        given, regularizer = self._options, self.regularizer if regularizer is None else regularizer
        if not (
            is_dense(A, b, self.damp, weights, x0, regularizer) and self.lower is None and self.upper is None
        ):
            return None
        if self.steps is not None:  # groups depend on A's values
            multilevel = given.preconditioner == "multilevel" or is_multilevel(self.network)
            return None if multilevel else self._in_steps(A, b, weights, x0, regularizer, None)
        if regularizer is not None or given.method != "auto":
            return None
        if self._obeys_network or self.trust_network is not None or callable(given.preconditioner):
            return None
        options = given.preconditioner, given.auto_network, given.assume, given.on_failure, given.max_memory
        return solve_in_graph(
            A, b, _magnitude(self.damp), weights, x0, True, given.tol, given.max_iter, *options
        )[0]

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
        x = (
            self._in_graph(A, b, weights, x0, regularizer)
            if bounds is None and must_stay_in_graph()
            else None
        )
        if x is None:
            x = self._outside_graph(A, b, weights, x0, regularizer=regularizer, bounds=bounds)
        # DistributedDataParallel waits for a gradient for every trainable parameter, even one that is zero.
        if torch.is_grad_enabled() and (self.steps is None or self._options.preconditioner == "none"):
            x = sum((0 * p.sum().to(x.device) for p in self.network.parameters() if p.requires_grad), x)
        return x


def _refuse_bounds_in_steps(steps: int | None) -> None:
    if steps is not None:
        raise InputError("bounds need a solve to convergence: leave out steps, or clamp x after the layer")


def _own_rules(options: Options, steps: int | None, neutral: bool) -> NeuroFuzzyNetwork:
    """Trainable only where they can change x."""
    preconditioner = options.preconditioner
    if steps and not neutral and (options.method, preconditioner) == ("cgls", "auto"):
        return learnable_iterate_rules()
    multilevel = preconditioner == "multilevel"
    if neutral:
        rule = f"IF anything THEN {'gain' if multilevel else 'weight'} is 1"
        return NeuroFuzzyNetwork.from_rules(rule, ["level" if multilevel else "magnitude"]).requires_grad_(
            False
        )
    rules = shipped_copy("multilevel") if multilevel else learnable_rules() if steps else shipped_copy("step")
    return rules.requires_grad_(steps is not None and preconditioner != "none")


def _magnitude(damp: float | Tensor) -> float | Tensor:
    """Only damp² matters, so training may carry a learned damp across zero."""
    return torch.where(damp < 0, -damp, damp) if isinstance(damp, nn.Parameter) else damp
