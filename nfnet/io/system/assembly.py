"""Reading a whole system, A and b, from one file or two."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.cells.names import normalized
from nfnet.io.loading import Stored, load
from nfnet.io.source import FilePath, Source, option
from nfnet.io.system.design import Choice, split
from nfnet.io.tables.columns import Key, Keys, as_matrix
from nfnet.io.tables.table import Table
from nfnet.io.tensors import checked, to_tensor


@dataclass(frozen=True)
class LoadedSystem:
    """A system as its files give it."""

    A: torch.Tensor
    b: torch.Tensor  # Dense and of A's dtype: (m,), or (m, k) for several right-hand sides.
    names: list[str]  # One for each column of A; x3 stands for the file's third column if it has no name.
    named: bool  # Whether the file has a header.
    labels: list[str] | None  # One for each row, if the table has a column of them.
    lines: Sequence[int] | None  # The line of the table on which each row stands.
    notes: list[str]  # What was left out or interpreted.
    target: str | None = None  # The name of the column that is b.
    rows: np.ndarray | None = None  # Each row's place in the table, from 0, if some were dropped.


def read_system(
    matrix_path: FilePath,
    rhs_path: FilePath | None = None,
    *,
    target: Key | None = None,
    columns: Keys | None = None,
    intercept: bool = False,
    exclude: Keys | None = None,
    categorical: Keys | None = None,
    drop_missing: bool | None = False,
    **options: Any,
) -> LoadedSystem:
    """Read A and b, with the options of `nfnet.io.read`.

    b comes from `rhs_path`, or else is the column `target`, the right-hand side stored in the matrix's file,
    or the last column. `columns` chooses those of A, and `intercept` puts a column of ones before them.
    `exclude` leaves columns out, `categorical` ones become a column for each value, and `drop_missing` drops
    the rows that lack a value.
    Of the options, only `delimiter`, `decimal`, `encoding` and `max_bytes` apply to `rhs_path` too.
    """
    if rhs_path is not None and target is not None:
        raise InputError(f"give a right-hand side's file or {option('target')}, not both")
    options = {name: value for name, value in options.items() if value is not None}
    choice = Choice(target, columns, exclude, categorical, intercept)
    source = Source(Path(matrix_path), drop_missing=bool(drop_missing), **options)
    source.given |= {name: value for name, value in vars(choice).items() if value is not None}
    content = load(source)
    table = content if isinstance(content, Table) else None
    stored_rhs = content.rhs if isinstance(content, Stored) and target is None else None
    from_column = rhs_path is None and stored_rhs is None
    A, b, target_name, names, complete = split(source, content, choice, from_column)
    b = None if b is None else _fit_rhs(source, b, A.shape[0])
    if rhs_path is not None:
        shared = {
            name: options[name] for name in options.keys() & {"delimiter", "decimal", "encoding", "max_bytes"}
        }
        rhs_source = Source(Path(rhs_path), is_rhs=True, drop_missing=source.drop_missing, **shared)
        b = _read_rhs(rhs_source, A.shape[0], table.labels if table else None)
        source.notes += rhs_source.notes
    elif stored_rhs is not None:
        source.note("took the right-hand side from its variable 'b'")
        b = _fit_rhs(source, checked(source, stored_rhs), A.shape[0])
    labels, lines = (table.labels, table.lines) if table else (None, None)
    rows: np.ndarray | None = None
    if table and drop_missing and (rows := _complete_rows(source, table, A, b, complete)) is not None:
        A, b, lines = A[rows], b[rows], [table.lines[i] for i in rows]
        labels = labels and [labels[i] for i in rows]
    if intercept:
        ones = np.ones((A.shape[0], 1), A.dtype)
        A = sparse.hstack([sparse.csr_array(ones), A], "csr") if sparse.issparse(A) else np.hstack([ones, A])
        names = ["intercept", *names]
    if not names:
        raise source.error("has no column left for the matrix; give the right-hand side in a file of its own")
    dtype = np.result_type(A.dtype, b.dtype, np.float32)
    A, b = (to_tensor(array.astype(dtype, copy=False)) for array in (A, b))
    if table is None:
        return LoadedSystem(A, b, names, False, None, None, source.notes)
    return LoadedSystem(A, b, names, any(table.names), labels, lines, source.notes, target_name, rows)


def _complete_rows(
    source: Source, table: Table, A: np.ndarray, b: np.ndarray, complete: np.ndarray | None
) -> np.ndarray | None:
    """The rows that hold no NaN and that the design found `complete`. None if those are all rows."""
    missing = np.isnan(A).any(1) | np.isnan(b.reshape(len(b), -1)).any(1)
    if complete is not None:
        missing |= ~complete
    if missing.all():
        raise source.error("every row lacks a value; leave out the columns that have the most gaps")
    first = f" (the first is on line {table.lines[missing.argmax()]})" if missing.any() else ""
    source.note(f"dropped {missing.sum():,} of {len(A):,} rows for a missing value{first}")
    return np.flatnonzero(~missing) if missing.any() else None


def _read_rhs(source: Source, m: int, labels: list[str] | None) -> np.ndarray:
    content = load(source)
    if not isinstance(content, Table):
        return _fit_rhs(source, content.array, m)
    content.note_labels()
    b = _fit_rhs(source, content.take(content.data_columns), m)
    own = [normalized(label) for label in content.labels or ()]
    expected = [normalized(label) for label in labels or ()] if own else []
    if own != expected and sorted(own) == sorted(expected):
        raise source.error("has the matrix's row labels in another order; sort both files alike")
    return b


def _fit_rhs(source: Source, array: Any, m: int) -> np.ndarray:
    """The right-hand side as dense columns of length m, or as a vector if there is one."""
    array = as_matrix(source, array)
    if array.shape == (1, m):
        array = array.T
    if array.shape[0] != m or array.shape[1] == 0:
        raise source.error(
            f"the right-hand side is {array.shape[0]} x {array.shape[1]} but the matrix has {m} rows; "
            "give one value for each row"
        )
    if sparse.issparse(array):
        source.require_dense(array.shape, array.dtype.itemsize)
        array = array.toarray()
    return array[:, 0] if array.shape[1] == 1 else array
