"""Choosing columns by name or by number."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from nfnet.errors import InputError
from nfnet.io.cells.names import normalized
from nfnet.io.source import Source, listing, option, quote

Key = str | int
Keys = Key | Sequence[Key]


def find_column(source: Source, key: Key, names: Sequence[str], width: int, name: str) -> int:
    """The position of a column, from its name or its number counted from 1, for the option `name`."""
    text = normalized(str(key))
    if not isinstance(key, Integral) and text:
        matches = [j for j, other in enumerate(names) if other == text]
        matches = matches or [j for j, other in enumerate(names) if other.casefold() == text.casefold()]
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " and ".join(str(j + 1) for j in matches[:2])
            raise source.error(
                f"columns {numbers} are both named {quote(text)}; give {option(name)} a number"
            )
    if text.isdecimal() and len(text) < 20 and 1 <= int(text) <= width:
        return int(text) - 1
    known = f"one of {listing([other for other in names if other])} or " if any(names) else ""
    raise source.error(f"has no column {quote(text)}; {option(name)} takes {known}a number from 1 to {width}")


def find_columns(
    source: Source, keys: Keys, names: Sequence[str], width: int, name: str = "columns"
) -> list[int]:
    if isinstance(keys, str):
        keys = [keys] if normalized(keys) in names else keys.split(",")
    elif isinstance(keys, int):
        keys = [keys]
    positions = [find_column(source, key, names, width, name) for key in keys]
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"{option(name)} must name at least one column, and each only once")
    return positions


def as_matrix(source: Source, array: Any) -> Any:
    if array.ndim > 2:
        raise source.error(f"holds an array of shape {array.shape}; save a matrix, with two dimensions")
    return array if array.ndim == 2 else array.reshape(-1, 1)
