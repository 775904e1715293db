"""The default link and terms of rules in words whose output is `weight`, `gain`, `scale` or `trust`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nfnet.fuzzy.links import Link
from nfnet.fuzzy.vocabulary import SIZES, Terms


class Convention(NamedTuple):
    """The link of an output, and the terms of the inputs that its rules may read."""

    link: Link
    terms: Mapping[str, Terms]


def _spread(labels: Sequence[str], low: float, high: float) -> dict[str, float]:
    """Give the labels evenly spaced centres from `low` to `high`."""
    return {label: round(low + k * (high - low) / (len(labels) - 1), 3) for k, label in enumerate(labels)}


_SIGNS = ("very negative", "negative", "zero", "positive", "very positive")
#: Each term of the step rules has a centre. Rule files name the inputs, so none may change its meaning.
WEIGHT_TERMS = {
    "lower_size": _spread(SIZES, 0.0, 1.0),
    "upper_size": _spread(SIZES, 0.0, 1.0),
    "lower_sum": _spread(_SIGNS, -0.8, 0.8),
    "upper_sum": _spread(_SIGNS, -0.8, 0.8),
    "lower_energy": _spread(SIZES, 0.0, 0.4),
    "fill": _spread(_SIGNS, -0.5, 0.5),
    "row_sum": _spread(SIZES, -1.6, 0.0),
    "pivot": _spread(SIZES, -0.8, 0.0),
    "magnitude": _spread(SIZES, -1.0, 1.0),
    "relaxed_pivot": _spread(SIZES, -1.0, 0.0),
    "positive_size": _spread(SIZES, 0.0, 0.4),
    "imbalance": _spread(SIZES, 0.05, 0.45),
}
#: These terms are for weights that follow the iterate, under method="cgls".
ITERATE_TERMS = {
    "estimate": _spread(("negative", "zero", "positive"), -1.0, 1.0),
    "descent": _spread(("small", "medium", "large"), 0.0, 2.0),
    "stride": _spread(("small", "medium", "large"), 0.0, 2.0),
    "progress": _spread(("early", "middle", "late"), 0.0, 3.0),
}
#: Each term of the trust rules has a centre and a width.
TRUST_TERMS: Mapping[str, Terms] = {
    "residual": {"small": (0, 1.5), "medium": (2.5, 1.5), "large": (5, 1.5), "huge": (12.0, 2)},
    "leverage": {"low": (1, 2), "high": (4, 2), "very high": (7, 2), "extreme": (12.0, 2)},
    "shared": {"small": (0, 1.5), "medium": (2, 1.5), "large": (4, 1.5)},
    "contamination": {"low": (0, 0.2), "high": (0.3, 0.2)},
    "scarcity": {"low": (0, 0.2), "high": (0.25, 0.2)},
}
_NO_OR_YES = {"no": (0, 0.7), "yes": (1, 0.7)}
_SHARES = {"low": (0.2, 0.35), "medium": (0.55, 0.35), "high": (0.9, 0.35)}
#: These terms are for multilevel rules. A rule for one `part` has no say in another.
GAIN_TERMS: Mapping[str, Terms] = {
    "part": {"link": (0, 0.05), "own": (1, 0.05), "first": (2, 0.05), "second": (3, 0.05)},
    "level": {"fine": (0, 0.5), "coarse": (1, 0.5)},
    "share": _SHARES,
    "seed": _NO_OR_YES,
    "group_size": {"small": (0.25, 0.15), "medium": (0.45, 0.15), "large": (0.65, 0.15)},
    "excess": {"none": (0, 0.1), "some": (0.15, 0.15), "much": (0.4, 0.25)},
    "dominance": {"low": (0.3, 0.12), "even": (0.5, 0.12), "high": (0.7, 0.15)},
    "peak": {"low": (0.15, 0.2), "medium": (0.4, 0.2), "high": (0.8, 0.3)},
    "strength": {"reversed": (-0.3, 0.3), "weak": (0.2, 0.35), "medium": (0.6, 0.35), "strong": (1, 0.4)},
    "far_strength": {"weak": (0.2, 0.35), "medium": (0.6, 0.35), "strong": (1, 0.4)},
    "far_share": _SHARES,
    "far_seed": _NO_OR_YES,
}
#: These terms are for the optimizer's rules.
SCALE_TERMS: Mapping[str, Terms] = {
    "spread": {"small": (0.1, 0.25), "medium": (0.5, 0.3), "large": (1.2, 0.6)},
    "evidence": {"little": (0, 0.5), "much": (1, 0.5)},
}
_CONVENTIONS = {
    "weight": Convention(link="exp", terms=WEIGHT_TERMS | ITERATE_TERMS),
    "gain": Convention(link="exp", terms=GAIN_TERMS),
    "scale": Convention(link="exp", terms=SCALE_TERMS),
    "trust": Convention(link="sigmoid", terms=TRUST_TERMS),
}


def convention_for(output: str) -> Convention:
    """Return the convention for an output of this name. Any other name has no link and no terms."""
    return _CONVENTIONS.get(output.casefold(), Convention(link="identity", terms={}))
