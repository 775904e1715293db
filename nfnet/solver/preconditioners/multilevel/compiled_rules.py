"""Multilevel rules as `kernels.rules` takes them."""

from typing import Any

import numpy as np

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.layers import width
from nfnet.fuzzy.rule_base import seen_range
from nfnet.kernels.level_constants import LINK, NEUTRAL, OF_UNKNOWNS
from nfnet.kernels.rules import BLOCK, gains
from nfnet.operators.base import as_array
from nfnet.solver.preconditioners.multilevel.rules import FEATURES, feature_places, level_feature

_NEVER = 200.0  # a rule whose log firing strength starts this far below another's is for another part
_LARGEST = 1e15  # so that squares stay within single precision


class CompiledRules:
    def __init__(self, network: NeuroFuzzyNetwork | None) -> None:
        self.given, self._parts = network is not None, {}
        if network is None:
            return
        places, count = feature_places(network), len(network.c)

        def by_feature(values: Any, blank: float = 0.0) -> np.ndarray:
            table = np.full((*values.shape[:-1], len(FEATURES)), blank)
            table[..., places] = as_array(values.double())
            return np.nan_to_num(table).clip(-_LARGEST, _LARGEST)

        centres, sharpness = (
            by_feature(network.m).clip(-1e6, 1e6),
            by_feature(network.mask / width(network.sigma)),
        )
        slopes = np.zeros((count, len(FEATURES))) if network.slopes is None else by_feature(network.slopes)
        least, greatest = seen_range(network)
        low = by_feature(least, -np.inf)
        high = by_feature(greatest, np.inf)
        inverse_margin = 1 / np.maximum((high - low) / 4, 1e-3)
        conclusions = np.nan_to_num(as_array(network.c.double())).clip(-_LARGEST, _LARGEST)
        for part in range(len(NEUTRAL)):
            for level in (0.0, 1.0):
                # Inputs that are the same for the whole call are worked into each rule's start.
                own = slice(2, len(FEATURES) if part == LINK else 2 + len(OF_UNKNOWNS))
                fixed, x = np.ones(len(FEATURES), bool), np.r_[part, level, np.zeros(len(FEATURES) - 2)]
                fixed[own] = False
                firing = -np.square((x - centres) * sharpness)[:, fixed].sum(1)
                firm = firing > firing.max() - _NEVER
                starts = (firing - firing.max())[firm], (conclusions + slopes @ x)[firm]
                seen = np.c_[low, high, inverse_margin * ((low > -1) | (high < 1))][own]
                excess = np.square((x - x.clip(low, high)) * inverse_margin)[fixed].sum()
                arrays = *starts, *(table[firm, own] for table in (centres, sharpness, slopes))
                *rules, seen = (
                    np.ascontiguousarray(a, np.float32) for a in (*arrays, np.r_[seen, [[excess, 0, 0]]])
                )
                self._parts[part, level] = tuple(rules), seen

    def wanted(self, depth: int) -> np.ndarray:
        """Which features of a link are read."""
        (*_, sharpness, slopes), seen = self._parts[LINK, level_feature(depth)]
        return sharpness.any(0) | slopes.any(0) | (seen[:-1, 2] != 0)

    def weigh(
        self, part: int, depth: int, features: np.ndarray, first: int, last: int, out: np.ndarray
    ) -> None:
        """As `rules.weights`, for the columns of `features` from `first` to `last`."""
        if not self.given:
            out[first:last] = NEUTRAL[part]
            return
        rules, seen = self._parts[part, level_feature(depth)]
        gains(
            rules,
            seen,
            NEUTRAL[part],
            features,
            first,
            last,
            np.empty((len(rules[0]) + 4, BLOCK), np.float32),
            out,
        )
