"""Reading a whole system, A and b, from one file or two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.cells.names import normalized
from nfnet.io.loading import Stored, load
from nfnet.io.source import FilePath, Source, option
from nfnet.io.system.design import Choice, Design, make_design
from nfnet.io.tables.columns import Key, Keys
from nfnet.io.tables.table import Table
from nfnet.io.tensors import Array, as_matrix, checked, to_tensor

# Only these options apply to the right-hand side's file as well as to the matrix's.
_SHARED_OPTIONS = ("delimiter", "decimal", "encoding", "max_bytes")


@dataclass(frozen=True)
class LoadedSystem:
    """A system as its files give it."""

    A: torch.Tensor
    #: b is dense and has A's dtype. Its shape is (m,), or (m, k) for several right-hand sides.
    b: torch.Tensor
    #: Each column of A has a name. The file's third column is called x3 if the file gives it none.
    names: list[str]
    #: The notes say what was left out or interpreted.
    notes: list[str]
    #: This is True if the file has a header.
    named: bool = False
    #: Each row has a label if the table has a column of them.
    labels: list[str] | None = None
    #: Each row stands on this line of the file. This is None if the file is no table.
    lines: Sequence[int] | None = None
    #: This is the name of the table's column that is b.
    target: str | None = None
    #: If rows were dropped, each remaining one has this position in the table, counted from 0.
    rows: np.ndarray | None = None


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
    choice = Choice(
        target=target, columns=columns, exclude=exclude, categorical=categorical, intercept=intercept
    )
    source = Source(Path(matrix_path), drop_missing=bool(drop_missing), **options)
    source.given |= {name: value for name, value in vars(choice).items() if value is not None}
    content = load(source)
    stored_rhs = content.rhs if isinstance(content, Stored) and target is None else None
    design = make_design(source, content, choice, needs_rhs=rhs_path is None and stored_rhs is None)

    m = design.A.shape[0]
    if rhs_path is not None:
        shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
        rhs_source = Source(Path(rhs_path), is_rhs=True, drop_missing=source.drop_missing, **shared)
        b = _read_rhs(rhs_source, m, content.labels if isinstance(content, Table) else None)
        source.notes += rhs_source.notes
    elif stored_rhs is not None:
        source.note("took the right-hand side from its variable 'b'")
        b = _as_rhs(source, checked(source, stored_rhs), m)
    else:
        assert design.b is not None
        b = _as_rhs(source, design.b, m)

    if isinstance(content, Table):
        return _system_of_table(content, design, b, intercept)
    return _system(source, design.A, b, design.names, intercept)


def _system(source: Source, A: Array, b: np.ndarray, names: list[str], intercept: bool) -> LoadedSystem:
    """Add the intercept if it is wanted, and convert A and b to tensors of one dtype."""
    if intercept:
        ones = np.ones((A.shape[0], 1), A.dtype)
        A = sparse.hstack([sparse.csr_array(ones), A], "csr") if sparse.issparse(A) else np.hstack([ones, A])
        names = ["intercept", *names]
    if not names:
        raise source.error("has no column left for the matrix; give the right-hand side in a file of its own")
    dtype = np.result_type(A.dtype, b.dtype, np.float32)
    return LoadedSystem(
        A=to_tensor(A.astype(dtype, copy=False)),
        b=to_tensor(b.astype(dtype, copy=False)),
        names=names,
        notes=source.notes,
    )


def _system_of_table(table: Table, design: Design, b: np.ndarray, intercept: bool) -> LoadedSystem:
    """Drop incomplete rows if that is wanted, and record where in the table the others stand."""
    source = table.source
    A = design.A
    labels = table.labels
    lines = table.lines
    rows = _complete_rows(source, table, A, b, design.complete) if source.drop_missing else None
    if rows is not None:
        A = A[rows]
        b = b[rows]
        lines = [lines[i] for i in rows]
        if labels is not None:
            labels = [labels[i] for i in rows]
    system = _system(source, A, b, design.names, intercept)
    return replace(
        system, named=any(table.names), labels=labels, lines=lines, target=design.target, rows=rows
    )


def _complete_rows(
    source: Source, table: Table, A: np.ndarray, b: np.ndarray, complete: np.ndarray | None
) -> np.ndarray | None:
    """Return the rows that hold no NaN and that the design found `complete`, or None if all rows do."""
    missing = np.isnan(A).any(1) | np.isnan(b.reshape(len(b), -1)).any(1)
    if complete is not None:
        missing |= ~complete
    if missing.all():
        raise source.error("every row lacks a value; leave out the columns that have the most gaps")
    first = f" (the first is on line {table.lines[missing.argmax()]})" if missing.any() else ""
    source.note(f"dropped {missing.sum():,} of {len(A):,} rows for a missing value{first}")
    return np.flatnonzero(~missing) if missing.any() else None


def _read_rhs(source: Source, m: int, matrix_labels: list[str] | None) -> np.ndarray:
    """Read b from a file of its own, and refuse it if its labels show that its rows are in another order."""
    content = load(source)
    if not isinstance(content, Table):
        return _as_rhs(source, content.array, m)
    content.note_labels()
    b = _as_rhs(source, content.numbers(content.data_columns), m)
    own_labels = content.labels
    if own_labels and matrix_labels:
        own = [normalized(label) for label in own_labels]
        expected = [normalized(label) for label in matrix_labels]
        if own != expected and sorted(own) == sorted(expected):
            raise source.error("has the matrix's row labels in another order; sort both files alike")
    return b


def _as_rhs(source: Source, array: Array, m: int) -> np.ndarray:
    """Return the array as dense columns of length m, or as a vector if there is only one."""
    array = as_matrix(source, array)
    if array.shape == (1, m):
        array = array.T
    if array.shape[0] != m or array.shape[1] == 0:
        raise source.error(
            f"the right-hand side is {array.shape[0]} x {array.shape[1]} but the matrix has {m} rows; "
            "give one value for each row"
        )
    if not isinstance(array, np.ndarray):
        source.require_dense(array.shape, array.dtype.itemsize)
        array = array.toarray()
    return array[:, 0] if array.shape[1] == 1 else array
