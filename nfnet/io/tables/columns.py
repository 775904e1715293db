"""Choosing columns by name or by number."""

from collections.abc import Sequence
from numbers import Integral

from nfnet.errors import InputError
from nfnet.io.cells.names import normalized
from nfnet.io.source import Source, listing, option, quote

#: A key is a column's name, or its number counted from 1.
Key = str | int
Keys = Key | Sequence[Key]

# A key with this many digits is no column's number, and int() might refuse it with an error of its own.
_TOO_MANY_DIGITS = 20


def with_default_names(names: Sequence[str]) -> list[str]:
    """Call each column that has no name x1, x2 and so on, by its place in the file."""
    return [name or f"x{j + 1}" for j, name in enumerate(names)]


def find_column(source: Source, key: Key, names: Sequence[str], width: int, option_name: str) -> int:
    """Return the position, from 0, of the column that an option names. A name goes before a number."""
    text = normalized(str(key))
    if text and not isinstance(key, Integral):
        matches = _columns_named(text, names)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise source.error(
                f"columns {matches[0] + 1} and {matches[1] + 1} are both named {quote(text)}; "
                f"give {option(option_name)} a number"
            )
    if text.isdecimal() and len(text) < _TOO_MANY_DIGITS and 1 <= int(text) <= width:
        return int(text) - 1
    choices = f"a number from 1 to {width}"
    if any(names):
        choices = f"one of {listing([name for name in names if name])} or {choices}"
    raise source.error(f"has no column {quote(text)}; {option(option_name)} takes {choices}")


def _columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns with exactly this name or, if there are none, with this name in any case."""
    exact = [j for j, name in enumerate(names) if name == wanted]
    if exact:
        return exact
    return [j for j, name in enumerate(names) if name.casefold() == wanted.casefold()]


def find_columns(
    source: Source, keys: Keys, names: Sequence[str], width: int, option_name: str = "columns"
) -> list[int]:
    """Return the positions of several columns. One string may list them, with commas between."""
    if isinstance(keys, str):
        keys = [keys] if normalized(keys) in names else keys.split(",")
    elif isinstance(keys, int):
        keys = [keys]
    positions = [find_column(source, key, names, width, option_name) for key in keys]
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"{option(option_name)} must name at least one column, and each only once")
    return positions
