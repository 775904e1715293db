"""The columns of a fit: which are A's and which is b, and a category's as one for each of its values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nfnet.io.loading import Stored
from nfnet.io.source import Source, option, quote
from nfnet.io.system.categories import note_similar_values, read_categories, sorted_values
from nfnet.io.tables.columns import Key, Keys, as_matrix, find_column, find_columns
from nfnet.io.tables.table import CELL_BYTES, Table


@dataclass(frozen=True)
class Choice:
    """As `read_system` takes them."""

    target: Key | None = None
    columns: Keys | None = None
    exclude: Keys | None = None
    categorical: Keys | None = None
    intercept: bool = False


class Design(NamedTuple):
    """With `Source.drop_missing`, a missing number is NaN."""

    A: Any
    #: The column that is b, if there is one, and its name.
    b: Any
    target: str | None
    names: list[str]
    #: Which rows lack nothing, if there are categories. A category may have no column to hold a NaN.
    complete: np.ndarray | None = None


def split(source: Source, content: Table | Stored, choice: Choice, from_column: bool) -> Design:
    if isinstance(content, Table):
        names, available = content.names, content.data_columns
    else:
        if choice.categorical is not None or source.drop_missing:
            name = "drop_missing" if source.drop_missing else "categorical"
            raise source.error(f"is not a table; leave out {option(name)}")
        matrix = as_matrix(source, content.array)
        source.require(CELL_BYTES * matrix.shape[1], f"naming {matrix.shape[1]} columns")
        names, available = [""] * matrix.shape[1], list(range(matrix.shape[1]))
    names = [name or f"x{j + 1}" for j, name in enumerate(names)]
    chosen, excluded, categories = (
        [] if keys is None else find_columns(source, keys, names, len(names), name)
        for name, keys in (
            ("columns", choice.columns),
            ("exclude", choice.exclude),
            ("categorical", choice.categorical),
        )
    )
    available, last = [j for j in available if j not in excluded], []
    if choice.target is not None:
        last = [find_column(source, choice.target, names, len(names), "target")]
        if last[0] in chosen:
            source.note(f"left the right-hand side {quote(names[last[0]])} out of the matrix")
    elif from_column:
        last = [_last_column(source, content, available, chosen + categories, names)]
    if both := [j for j in categories if j in excluded + last]:
        raise source.error(
            f"{quote(names[both[0]])} cannot be a category as well as b or left out; choose one"
        )
    chosen = [j for j in chosen or available if j not in excluded + last]
    chosen += [j for j in categories if j not in chosen]
    target = names[last[0]] if last else None

    if isinstance(content, Table):
        if choice.columns is None and content.label_column not in excluded + last + categories:
            content.note_labels()
        if categories:
            return _with_categories(source, content, chosen, last, categories, names, choice.intercept)
        matrix = content.take(chosen + last)
    elif last or chosen != list(range(len(names))):
        matrix = matrix[:, chosen + last]
    A, b = (matrix[:, :-1], matrix[:, -1:]) if last else (matrix, None)
    return Design(A, b, target, [names[j] for j in chosen])


def _last_column(
    source: Source, content: Table | Stored, available: list[int], listed: list[int], names: list[str]
) -> int:
    target = option("target")
    if isinstance(content, Stored) and content.others:
        raise source.error(
            f"holds {quote(content.others[0])} but no 'b'; name the right-hand side b, give it in a "
            f"second file, or set {target}"
        )
    if not available or (isinstance(content, Stored) and sparse.issparse(content.array)):
        raise source.error(f"holds no right-hand side; give one in a second file, or set {target}")
    last = available[-1]
    title = quote(names[last]) if isinstance(content, Table) and content.names[last] else last + 1
    if isinstance(content, Table) and content.is_text(last):
        message = f"the last column holds text, so it cannot be the right-hand side; name that with {target}"
        if not source.given.keys() & {"columns", "exclude"}:
            message += f", and leave the text out with {option('exclude')} or {option('columns')}"
        raise source.error(message, content.lines[0], content.title(last))
    if last in listed and not set(available) <= set(listed):
        raise source.error(
            f"the last column ({title}) is one of the matrix's; name the right-hand side with {target}"
        )
    source.note(f"took the last column ({title}) as the right-hand side; {target} picks another")
    return last


def _with_categories(
    source: Source,
    table: Table,
    chosen: list[int],
    last: list[int],
    categories: list[int],
    names: list[str],
    constant: bool,
) -> Design:
    """Once the model has a constant, a category's first value is its baseline and gets no column."""
    numeric = [j for j in chosen + last if j not in categories]
    numbers = table.take(numeric) if numeric else np.empty((len(table.lines), 0))
    cells = read_categories(table, categories)
    kept: Any = ~np.isnan(numbers).any(1)
    for column in cells.values():
        kept &= np.array([cell is not None for cell in column])
    parts, titles = [], []
    for j in chosen:
        if j not in categories:
            parts.append(numbers[:, [numeric.index(j)]])
            titles.append(names[j])
            continue
        values = sorted_values(cell for cell, keep in zip(cells[j], kept, strict=True) if cell and keep)
        note_similar_values(table, j, values)
        source.require(8 * len(kept) * len(values), f"a column for each value of {quote(names[j])}")
        if constant and values:
            source.note(f"took {quote(values.pop(0))} as the baseline of {quote(names[j])}")
        places, constant = {value: place for place, value in enumerate(values)}, True
        codes = np.array([places.get(cell, -1) if cell else -1 for cell in cells[j]])
        parts.append((codes[:, None] == np.arange(len(values))).astype(float))
        titles += [f"{names[j]}={value}" for value in values]
    b = numbers[:, -1:] if last else None
    target = names[last[0]] if last else None
    return Design(np.hstack(parts), b, target, titles, kept)
