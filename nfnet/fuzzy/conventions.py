"""The default link and terms of rules in words whose output is `weight`, `gain`, `scale` or `trust`."""

from collections.abc import Mapping, Sequence

from nfnet.fuzzy.links import Link
from nfnet.fuzzy.vocabulary import SIZES, Terms


def _spread(labels: Sequence[str], low: float, high: float) -> dict[str, float]:
    return {label: round(low + k * (high - low) / (len(labels) - 1), 3) for k, label in enumerate(labels)}


_SIGNS = ("very negative", "negative", "zero", "positive", "very positive")
#: The centre of each term. Rule files name these inputs, so none may change its meaning.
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
#: The same for weights that follow the iterate, under method="cgls".
ITERATE_TERMS = {
    "estimate": _spread(("negative", "zero", "positive"), -1.0, 1.0),
    "descent": _spread(("small", "medium", "large"), 0.0, 2.0),
    "stride": _spread(("small", "medium", "large"), 0.0, 2.0),
    "progress": _spread(("early", "middle", "late"), 0.0, 3.0),
}
#: The centre and width of each term.
TRUST_TERMS: Mapping[str, Terms] = {
    "residual": {"small": (0, 1.5), "medium": (2.5, 1.5), "large": (5, 1.5), "huge": (12.0, 2)},
    "leverage": {"low": (1, 2), "high": (4, 2), "very high": (7, 2), "extreme": (12.0, 2)},
    "shared": {"small": (0, 1.5), "medium": (2, 1.5), "large": (4, 1.5)},
    "contamination": {"low": (0, 0.2), "high": (0.3, 0.2)},
    "scarcity": {"low": (0, 0.2), "high": (0.25, 0.2)},
}
_NO_OR_YES = {"no": (0, 0.7), "yes": (1, 0.7)}
_SHARES = {"low": (0.2, 0.35), "medium": (0.55, 0.35), "high": (0.9, 0.35)}
#: The same for multilevel rules. A rule for one `part` has no say in another.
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
#: The same for the optimizer's rules.
SCALE_TERMS: Mapping[str, Terms] = {
    "spread": {"small": (0.1, 0.25), "medium": (0.5, 0.3), "large": (1.2, 0.6)},
    "evidence": {"little": (0, 0.5), "much": (1, 0.5)},
}


def conventions(output: str) -> tuple[Link, Mapping[str, Terms]]:
    if output.casefold() == "weight":
        return "exp", WEIGHT_TERMS | ITERATE_TERMS
    if output.casefold() == "gain":
        return "exp", GAIN_TERMS
    if output.casefold() == "scale":
        return "exp", SCALE_TERMS
    return ("sigmoid", TRUST_TERMS) if output.casefold() == "trust" else ("identity", {})
