"""Multilevel rules in the tables that `kernels.rules` reads."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.layers import width
from nfnet.fuzzy.rule_base import seen_range
from nfnet.kernels.level_constants import LINK, NEUTRAL, OF_UNKNOWNS
from nfnet.kernels.rules import RuleTables, weigh, workspace
from nfnet.operators.base import as_array
from nfnet.solver.preconditioners.multilevel.rules import (
    FEATURES,
    SHARED_FEATURES,
    feature_places,
    level_feature,
)

#: A rule whose log strength starts this far below another's is for another part or level. It is left out,
#: which spares the kernel most of the rules.
_NEVER_FIRES = 200.0
#: Parameters are held within these bounds, so that squared distances stay within single precision. Rules
#: that have diverged in training would otherwise make the cycle NaN.
_LARGEST_PARAMETER = 1e15
_LARGEST_CENTRE = 1e6


class _Parameters(NamedTuple):
    """A network's parameters, with a column for each of `FEATURES`. They are named as in `RuleTables`."""

    conclusions: np.ndarray
    centres: np.ndarray
    inverse_widths: np.ndarray
    slopes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    inverse_margins: np.ndarray


def _bounded(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values).clip(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)


def _parameters(network: NeuroFuzzyNetwork) -> _Parameters:
    places = feature_places(network)

    def by_feature(by_input: Tensor, unread: float = 0.0) -> np.ndarray:
        table = np.full((*by_input.shape[:-1], len(FEATURES)), unread)
        table[..., places] = as_array(by_input.double())
        return _bounded(table)

    centres = by_feature(network.m).clip(-_LARGEST_CENTRE, _LARGEST_CENTRE)
    least, greatest = seen_range(network)
    low = by_feature(least, -np.inf)
    high = by_feature(greatest, np.inf)
    return _Parameters(
        conclusions=_bounded(as_array(network.c.double())),
        centres=centres,
        inverse_widths=by_feature(network.mask / width(network.sigma)),
        slopes=np.zeros_like(centres) if network.slopes is None else by_feature(network.slopes),
        low=low,
        high=high,
        inverse_margins=1 / np.maximum((high - low) / 4, 1e-3),  # This is the network's own margin.
    )


def _tables(rules: _Parameters, part: int, level: float) -> RuleTables:
    """Return the rules for one part and level, with the inputs that are then constant worked in."""
    shared = len(SHARED_FEATURES)
    varying = slice(shared, len(FEATURES) if part == LINK else shared + len(OF_UNKNOWNS))
    constant = np.ones(len(FEATURES), bool)
    constant[varying] = False
    x = np.zeros(len(FEATURES))
    x[:shared] = part, level

    firing = -np.square((x - rules.centres) * rules.inverse_widths)[:, constant].sum(1)
    may_fire = firing > firing.max() - _NEVER_FIRES
    novelty = np.square((x - x.clip(rules.low, rules.high)) * rules.inverse_margins)[constant].sum()

    def single(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, np.float32)

    return RuleTables(
        firing=single((firing - firing.max())[may_fire]),
        conclusions=single((rules.conclusions + rules.slopes @ x)[may_fire]),
        centres=single(rules.centres[may_fire, varying]),
        inverse_widths=single(rules.inverse_widths[may_fire, varying]),
        slopes=single(rules.slopes[may_fire, varying]),
        low=single(rules.low[varying]),
        high=single(rules.high[varying]),
        inverse_margins=single(rules.inverse_margins[varying]),
        novelty=np.float32(novelty),
    )


class CompiledRules:
    """The compiled form of `rules.weights`."""

    def __init__(self, network: NeuroFuzzyNetwork | None) -> None:
        #: Neutral rules read no features, so those need not be computed.
        self.neutral = network is None
        self._tables: dict[tuple[int, float], RuleTables] = {}
        if network is not None:
            parameters = _parameters(network)
            for part in range(len(NEUTRAL)):
                for level in (0.0, 1.0):
                    self._tables[part, level] = _tables(parameters, part, level)

    def weigh(
        self, part: int, depth: int, features: np.ndarray, first: int, last: int, out: np.ndarray
    ) -> None:
        """Write the part's weights into ``out[first:last]``, from the same columns of `features`."""
        if self.neutral:
            out[first:last] = NEUTRAL[part]
            return
        tables = self._tables[part, level_feature(depth)]
        weigh(tables, NEUTRAL[part], features, first, last, workspace(tables), out)
