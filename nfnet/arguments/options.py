"""The options of a solve that are not tensors, checked once."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.preconditioners.features import feature_names
from nfnet.solver.preconditioners.iterate_weights import iterate_names, reads_iterate
from nfnet.solver.preconditioners.multilevel.rules import feature_places, is_multilevel
from nfnet.solver.selection.preconditioners import NAMED


def require_choice(name: str, value: Any, choices: tuple[str | None, ...], more: str = "") -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}{more}, got {value!r}")


def require_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def _require_tolerance(tol: Any) -> None:
    is_number = isinstance(tol, Real) and not isinstance(tol, bool)
    if tol is not None and not (is_number and 0 <= float(tol) < math.inf):
        raise InputError(f"tol must be a number of at least 0, or None, got {tol!r}")


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The solver's settings, checked, with the option that only its callers read.

    `network` may also be given as "neutral", which moves to `auto_network`.
    """

    statistics: bool = False

    def __post_init__(self) -> None:
        _require_tolerance(self.tol)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter)
        require_count("max_memory", self.max_memory)
        if not callable(self.preconditioner):
            names = ("auto", *NAMED, "factor")
            require_choice("preconditioner", self.preconditioner, names, " or a function")
        require_choice("assume", self.assume, (None, "full_rank", "positive_definite"))
        if not isinstance(self.statistics, bool):
            raise InputError(f"statistics must be True or False, got {self.statistics!r}")
        require_choice("method", self.method, ("auto", "cgls"))
        if self.method == "cgls" and self.preconditioner == "factor":
            raise InputError('method="cgls" takes steps and no factor: leave out method or preconditioner')
        require_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        if isinstance(self.network, str) and self.network == "neutral":
            vars(self).update(network=None, auto_network="neutral")
        if self.network is not None:
            self._check_network()

    def _check_network(self) -> None:
        """Raise unless the network's inputs are features that its preconditioner offers."""
        network = self.network
        if not isinstance(network, NeuroFuzzyNetwork):
            raise InputError(
                f'network must be a NeuroFuzzyNetwork, "neutral" or None, '
                f"got {type(network).__name__}: read a rule file with NeuroFuzzyNetwork.load(path)"
            )
        if reads_iterate(network):
            iterate_names(network)
            if self.method != "cgls" or self.preconditioner != "auto":
                raise InputError('network reads the iterate: use it with method="cgls" and no preconditioner')
        elif self.preconditioner == "multilevel":
            feature_places(network)
        elif self.preconditioner in ("diagonal", "sweep") or not is_multilevel(network):
            feature_names(network)
        else:
            feature_places(network)

    def check_mix(self, bounded: bool, robust: bool) -> None:
        """Raise for options that do not go together with bounds or with trust."""
        if self.method == "cgls" and (bounded or robust):
            other = "bounds" if bounded else "robust"
            raise InputError(
                f'method="cgls" does not work with {other}: leave out method, and use damp or a regularizer '
                "in place of stopping early"
            )
        if self.statistics and (bounded or self.method == "cgls"):
            other = "bounds" if bounded else 'method="cgls"'
            raise InputError(f"statistics describe a free least-squares fit: leave out statistics or {other}")
        if bounded and callable(self.preconditioner):
            raise InputError(
                "with bounds the free unknowns change, which a function as preconditioner cannot follow: "
                "name one, or leave it out"
            )

    def check_shape(self, shape: tuple[int, int]) -> None:
        m, n = shape
        if self.assume == "positive_definite" and m != n:
            raise InputError(
                f'assume="positive_definite" needs a square A, got {m}×{n} (a regularizer adds rows): '
                'try assume="full_rank"'
            )

    def for_system(self, stored: bool, weighted: bool) -> "Options":
        """Make "auto" use a network that was given, and drop an assumption that weights would spoil."""
        options = self
        if self.network is not None and self.preconditioner == "auto" and not reads_iterate(self.network):
            options = replace(options, preconditioner=_preconditioner_for(self.network, stored))
        if weighted and self.assume == "positive_definite":
            options = replace(options, assume=None)
        return options


def _preconditioner_for(network: NeuroFuzzyNetwork, stored: bool) -> str:
    if is_multilevel(network):
        return "multilevel"
    return "sweep" if stored else "diagonal"
