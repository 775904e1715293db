"""The names of a network's inputs and the linguistic terms that describe their values."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real

from nfnet.errors import InputError

#: A user gives an input's terms as labels alone, to be spread over its span, or gives each label a centre, or
#: a centre and a width.
Terms = Sequence[str] | Mapping[str, float | Sequence[float]]
#: Each label has a centre and a width. The pairs are plain tuples, as users and pickles hold them.
Shapes = dict[str, tuple[float, float]]
#: A network keeps an input's terms as labels alone, which follow its span, or as fixed shapes.
Vocabulary = tuple[str, ...] | Shapes

LEVELS = ("very low", "low", "medium", "high", "very high")
SIZES = ("very small", "small", "medium", "large", "very large")
KEYWORDS = {"and", "is", "then"}
# These limits on a name's characters and an input's terms bound the work that a stranger's file can cause.
MAX_NAME = 100
MAX_TERMS = 100
# Neighbouring terms of this width, in units of their spacing, cross at a membership of 1/2.
WIDTH = 0.5 / math.sqrt(math.log(2))


def _can_stand_in_a_rule(name: str) -> bool:
    has_single_spaces = name == " ".join(name.split())
    has_separator = "," in name or not KEYWORDS.isdisjoint(name.casefold().split())
    return 0 < len(name) <= MAX_NAME and name.isprintable() and has_single_spaces and not has_separator


def checked_names(names: Iterable[object], kind: str) -> tuple[str, ...]:
    """Return the names, if each can stand in a rule and they can be told apart whatever their case."""
    checked: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str) or not _can_stand_in_a_rule(name):
            raise InputError(
                f"{reprlib.repr(name)} cannot name {kind}; use a few words without commas, "
                "'and', 'is' or 'then'"
            )
        if name.casefold() in checked:
            raise InputError(f"{name!r} is used twice to name {kind}; rename one")
        checked[name.casefold()] = name
    return tuple(checked.values())


def finite(value: object, where: str) -> float:
    """Return the value as a float, or raise unless it is a finite real number."""
    with suppress(OverflowError):  # An integer may lie beyond the range of floats.
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{where} is {reprlib.repr(value)}; give a finite number")


def checked_terms(terms: object, name: str) -> Vocabulary:
    """Check one input's terms, and take any missing width from the distance to the nearest other term."""
    if not isinstance(terms, list | tuple | Mapping) or not 1 <= len(terms) <= MAX_TERMS:
        raise InputError(
            f"the terms of {name!r} are {reprlib.repr(terms)}; give 1 to {MAX_TERMS} labels, "
            "as a list or as a mapping to their centres"
        )
    labels = checked_names(terms, f"a term of {name!r}")
    if not isinstance(terms, Mapping):
        return labels
    centres = {}
    widths = {}
    for label, shape in terms.items():
        has_width = isinstance(shape, list | tuple) and len(shape) == 2
        centres[label] = finite(shape[0] if has_width else shape, f"the centre of '{name} is {label}'")
        widths[label] = shape[1] if has_width else None
    if len(set(centres.values())) < len(centres):
        raise InputError(f"two terms of {name!r} share a centre; move one")
    shapes = {}
    for label, centre in centres.items():
        width = widths[label]
        if width is None:
            distances = [abs(other - centre) for other in centres.values() if other != centre]
            width = WIDTH * min(distances, default=1.0)
        if finite(width, f"the width of '{name} is {label}'") <= 0:
            raise InputError(f"the width of '{name} is {label}' is {width}; give a positive number")
        shapes[label] = (centre, float(width))
    return shapes


def shapes_of(vocabulary: Vocabulary, low: float, high: float) -> Shapes:
    """Return the centre and width of each term, for an input that spans `low` to `high`."""
    if isinstance(vocabulary, dict):
        return dict(vocabulary)
    spacing = (high - low) / max(len(vocabulary) - 1, 1)
    return {label: (low + k * spacing, WIDTH * spacing) for k, label in enumerate(vocabulary)}


def nearest_term(shapes: Shapes, centre: float) -> str:
    """Return the label whose centre is closest. A tie goes to the lower one, whatever their order."""

    def distance_then_centre(label: str) -> tuple[float, float]:
        term_centre, _ = shapes[label]
        return abs(term_centre - centre), term_centre

    return min(shapes, key=distance_then_centre)
