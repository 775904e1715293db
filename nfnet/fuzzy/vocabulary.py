"""The names of a network's inputs and the linguistic terms that describe their values."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real

from nfnet.errors import InputError

# Labels alone, to be spread over the input's span; or for each label a centre, or a centre and a width.
Terms = Sequence[str] | Mapping[str, float | Sequence[float]]
Shapes = dict[str, tuple[float, float]]
Vocabulary = tuple[str, ...] | Shapes

LEVELS = ("very low", "low", "medium", "high", "very high")
SIZES = ("very small", "small", "medium", "large", "very large")
KEYWORDS = {"and", "is", "then"}
MAX_NAME, MAX_TERMS = 100, 100
# Neighbouring terms of this width, in units of their spacing, cross at a membership of 1/2.
WIDTH = 0.5 / math.sqrt(math.log(2))


def checked_names(names: Iterable[object], kind: str) -> tuple[str, ...]:
    """Names that can stand in a rule and be told apart whatever their case."""
    checked: dict[str, str] = {}
    for name in names:
        if not (
            isinstance(name, str)
            and 0 < len(name) <= MAX_NAME
            and name.isprintable()
            and name == " ".join(name.split())
            and "," not in name
            and KEYWORDS.isdisjoint(name.casefold().split())
        ):
            raise InputError(
                f"{reprlib.repr(name)} cannot name {kind}; use a few words without commas, "
                "'and', 'is' or 'then'"
            )
        if name.casefold() in checked:
            raise InputError(f"{name!r} is used twice to name {kind}; rename one")
        checked[name.casefold()] = name
    return tuple(checked.values())


def finite(value: object, where: str) -> float:
    """The value as a float."""
    with suppress(OverflowError):  # an integer beyond the range of floats
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{where} is {reprlib.repr(value)}; give a finite number")


def checked_terms(terms: object, name: str) -> Vocabulary:
    """One input's terms, with any missing width taken from the distance to the nearest other term."""
    if not isinstance(terms, list | tuple | Mapping) or not 1 <= len(terms) <= MAX_TERMS:
        raise InputError(
            f"the terms of {name!r} are {reprlib.repr(terms)}; give 1 to {MAX_TERMS} labels, "
            "as a list or as a mapping to their centres"
        )
    labels = checked_names(terms, f"a term of {name!r}")
    if not isinstance(terms, Mapping):
        return labels
    pairs = {
        label: shape if isinstance(shape, list | tuple) and len(shape) == 2 else (shape, None)
        for label, shape in terms.items()
    }
    centres = [finite(pair[0], f"the centre of '{name} is {label}'") for label, pair in pairs.items()]
    if len(set(centres)) < len(centres):
        raise InputError(f"two terms of {name!r} share a centre; move one")
    shapes = {}
    for centre, (label, (_, width)) in zip(centres, pairs.items(), strict=True):
        if width is None:
            width = WIDTH * min((abs(other - centre) for other in centres if other != centre), default=1.0)
        if finite(width, f"the width of '{name} is {label}'") <= 0:
            raise InputError(f"the width of '{name} is {label}' is {width}; give a positive number")
        shapes[label] = (centre, float(width))
    return shapes


def shapes_of(vocabulary: Vocabulary, low: float, high: float) -> Shapes:
    """The centre and width of each term, for an input that spans `low` to `high`."""
    if isinstance(vocabulary, dict):
        return dict(vocabulary)
    spacing = (high - low) / max(len(vocabulary) - 1, 1)
    return {label: (low + k * spacing, WIDTH * spacing) for k, label in enumerate(vocabulary)}


def nearest_term(shapes: Shapes, centre: float) -> str:
    """The label whose centre is closest; the lower one in a tie, whatever their order."""
    return min(shapes, key=lambda label: (abs(shapes[label][0] - centre), shapes[label][0]))
