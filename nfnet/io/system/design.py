"""The design matrix of a fit: which columns make up A, which is b, and how categories become numbers."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nfnet.io.loading import Stored
from nfnet.io.source import Source, option, quote
from nfnet.io.system.categories import note_similar_values, read_categories, sorted_values
from nfnet.io.tables.columns import Key, Keys, find_column, find_columns, with_default_names
from nfnet.io.tables.table import CELL_BYTES, Table
from nfnet.io.tensors import Array, as_matrix


@dataclass(frozen=True)
class Choice:
    """The options of `read_system` that choose columns."""

    target: Key | None = None
    columns: Keys | None = None
    exclude: Keys | None = None
    categorical: Keys | None = None
    intercept: bool = False


class Design(NamedTuple):
    """The chosen columns as numbers. Under `drop_missing`, a missing number is NaN."""

    A: Array
    names: list[str]
    #: If one of the file's columns is the right-hand side, these are that column and its name.
    b: Array | None
    target: str | None
    #: If there are categories, this says which rows lack nothing. A baseline has no column to hold a NaN.
    complete: np.ndarray | None = None


class _Roles(NamedTuple):
    """What each of the file's columns is for, by its position."""

    names: list[str]
    #: These make up A, and include the categorical ones.
    predictors: list[int]
    categorical: list[int]
    excluded: list[int]
    target: int | None

    @property
    def used(self) -> list[int]:
        return self.predictors if self.target is None else [*self.predictors, self.target]

    @property
    def target_name(self) -> str | None:
        return None if self.target is None else self.names[self.target]


def make_design(source: Source, content: Table | Stored, choice: Choice, needs_rhs: bool) -> Design:
    """Split a file's columns into A and b. If b is needed and no target is named, it is the last column."""
    if isinstance(content, Table):
        roles = _assign_roles(source, content, content.names, choice, needs_rhs)
        has_other_role = content.label_column in (*roles.excluded, *roles.categorical, roles.target)
        if choice.columns is None and not has_other_role:
            content.note_labels()
        if roles.categorical:
            return _with_categories(content, roles, choice.intercept)
        return _split(content.numbers(roles.used), roles)

    if source.drop_missing:
        raise source.error(f"is not a table; leave out {option('drop_missing')}")
    if choice.categorical is not None:
        raise source.error(f"is not a table; leave out {option('categorical')}")
    matrix = as_matrix(source, content.array)
    width = matrix.shape[1]
    source.require(CELL_BYTES * width, f"naming {width} columns")
    roles = _assign_roles(source, content, [""] * width, choice, needs_rhs)
    if roles.target is not None or roles.predictors != list(range(width)):
        matrix = matrix[:, roles.used]
    return _split(matrix, roles)


def _split(matrix: Array, roles: _Roles) -> Design:
    """Split a matrix of the used columns, of which the target is the last."""
    names = [roles.names[j] for j in roles.predictors]
    if roles.target is None:
        return Design(A=matrix, names=names, b=None, target=None)
    return Design(A=matrix[:, :-1], names=names, b=matrix[:, -1:], target=roles.target_name)


def _assign_roles(
    source: Source, content: Table | Stored, names: list[str], choice: Choice, needs_rhs: bool
) -> _Roles:
    names = with_default_names(names)

    def positions(keys: Keys | None, option_name: str) -> list[int]:
        return [] if keys is None else find_columns(source, keys, names, len(names), option_name)

    chosen = positions(choice.columns, "columns")
    excluded = positions(choice.exclude, "exclude")
    categorical = positions(choice.categorical, "categorical")
    data_columns = content.data_columns if isinstance(content, Table) else range(len(names))
    available = [j for j in data_columns if j not in excluded]

    target = None
    if choice.target is not None:
        target = find_column(source, choice.target, names, len(names), "target")
        if target in chosen:
            source.note(f"left the right-hand side {quote(names[target])} out of the matrix")
    elif needs_rhs:
        target = _last_column(source, content, available, chosen + categorical)

    left_out = {*excluded, target}
    for j in categorical:
        if j in left_out:
            raise source.error(f"{quote(names[j])} cannot be a category as well as b or left out; choose one")
    predictors = [j for j in chosen or available if j not in left_out]
    predictors += [j for j in categorical if j not in predictors]
    return _Roles(
        names=names, predictors=predictors, categorical=categorical, excluded=excluded, target=target
    )


def _last_column(source: Source, content: Table | Stored, available: list[int], listed: list[int]) -> int:
    """Take the last available column as b, unless there is a sign that the user meant something else."""
    target = option("target")
    if isinstance(content, Stored) and content.possible_rhs:
        raise source.error(
            f"holds {quote(content.possible_rhs[0])} but no 'b'; name the right-hand side b, give it in a "
            f"second file, or set {target}"
        )
    if not available or (isinstance(content, Stored) and sparse.issparse(content.array)):
        raise source.error(f"holds no right-hand side; give one in a second file, or set {target}")
    last = available[-1]
    title = str(last + 1)
    if isinstance(content, Table):
        _refuse_text_as_rhs(content, last)
        if content.names[last]:
            title = quote(content.names[last])
    if last in listed and not set(available) <= set(listed):
        raise source.error(
            f"the last column ({title}) is one of the matrix's; name the right-hand side with {target}"
        )
    source.note(f"took the last column ({title}) as the right-hand side; {target} picks another")
    return last


def _refuse_text_as_rhs(table: Table, j: int) -> None:
    if not table.is_text(j):
        return
    source = table.source
    message = (
        f"the last column holds text, so it cannot be the right-hand side; name that with {option('target')}"
    )
    if "columns" not in source.given and "exclude" not in source.given:
        message += f", and leave the text out with {option('exclude')} or {option('columns')}"
    raise source.error(message, table.lines[0], table.title(j))


def _with_categories(table: Table, roles: _Roles, intercept: bool) -> Design:
    """Give each value of a categorical column an indicator column, which is 1 in the rows with that value.

    The indicators of one column add up to a constant. So once the model has a constant, from the intercept or
    from an earlier column, a column's first value is its baseline and gets no indicator.
    """
    source = table.source
    numeric = [j for j in roles.used if j not in roles.categorical]
    numbers = table.numbers(numeric) if numeric else np.empty((len(table.lines), 0))
    categories = read_categories(table, roles.categorical)
    complete = np.logical_not(np.isnan(numbers).any(axis=1))
    for cells in categories.values():
        complete &= np.array([cell is not None for cell in cells])

    has_constant = intercept
    blocks = []
    names = []
    for j in roles.predictors:
        name = roles.names[j]
        if j not in categories:
            blocks.append(numbers[:, [numeric.index(j)]])
            names.append(name)
            continue
        values = sorted_values(cell for cell in compress(categories[j], complete) if cell)
        note_similar_values(table, j, values)
        source.require(8 * len(complete) * len(values), f"a column for each value of {quote(name)}")
        if has_constant and values:
            baseline = values.pop(0)
            source.note(f"took {quote(baseline)} as the baseline of {quote(name)}")
        has_constant = True
        blocks.append(_indicators(categories[j], values))
        names += [f"{name}={value}" for value in values]
    b = None if roles.target is None else numbers[:, -1:]
    return Design(A=np.hstack(blocks), names=names, b=b, target=roles.target_name, complete=complete)


def _indicators(cells: list[str | None], values: list[str]) -> np.ndarray:
    """Return the matrix whose entry (i, k) is 1 if cell i has value k, and 0 otherwise."""
    positions: dict[str | None, int] = {value: k for k, value in enumerate(values)}
    codes = np.array([positions.get(cell, -1) for cell in cells])
    return (codes[:, None] == np.arange(len(values))).astype(float)
