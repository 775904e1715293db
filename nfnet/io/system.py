"""Reading a whole system, A and b, from one file or two."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.columns import Key, Keys, as_matrix, find_column, find_columns
from nfnet.io.formats import Stored, load
from nfnet.io.source import FilePath, Source, option, quote
from nfnet.io.table import CELL_BYTES, Table
from nfnet.io.tensors import checked, to_tensor


@dataclass(frozen=True)
class LoadedSystem:
    """A system as its files give it."""

    A: torch.Tensor
    b: torch.Tensor  # Dense and of A's dtype: (m,), or (m, k) for several right-hand sides.
    names: list[str]  # One for each column of A; x3 stands for the file's third column if it has no name.
    named: bool  # Whether the file has a header.
    labels: list[str] | None  # One for each row, if the table has a column of them.
    lines: list[int] | None  # The line of the table on which each row stands.
    notes: list[str]  # What was left out or interpreted.


def read_system(
    matrix_path: FilePath,
    rhs_path: FilePath | None = None,
    *,
    target: Key | None = None,
    columns: Keys | None = None,
    intercept: bool = False,
    **options: Any,
) -> LoadedSystem:
    """Read A and b, with the options of `nfnet.io.read`.

    b comes from `rhs_path`, or else is the column `target`, the right-hand side stored in the matrix's file,
    or the last column. `columns` chooses those of A, and `intercept` puts a column of ones before them.
    Of the options, only `delimiter`, `decimal`, `encoding` and `max_bytes` apply to `rhs_path` too.
    """
    if rhs_path is not None and target is not None:
        raise InputError(f"give a right-hand side's file or {option('target')}, not both")
    options = {name: value for name, value in options.items() if value is not None}
    source = Source(Path(matrix_path), **options)
    content = load(source)
    table = content if isinstance(content, Table) else None
    stored_rhs = content.rhs if isinstance(content, Stored) and target is None else None
    from_column = rhs_path is None and stored_rhs is None
    A, b, names = _split(source, content, columns, target, from_column)
    if rhs_path is not None:
        shared = {
            name: options[name] for name in options.keys() & {"delimiter", "decimal", "encoding", "max_bytes"}
        }
        rhs_source = Source(Path(rhs_path), is_rhs=True, **shared)
        b = _read_rhs(rhs_source, A.shape[0], table.labels if table else None)
        source.notes += rhs_source.notes
    elif stored_rhs is not None:
        source.note("took the right-hand side from its variable 'b'")
        b = _fit_rhs(source, checked(source, stored_rhs), A.shape[0])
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
    return LoadedSystem(A, b, names, any(table.names), table.labels, table.lines, source.notes)


def _split(
    source: Source, content: Table | Stored, columns: Keys | None, target: Key | None, from_column: bool
) -> tuple[Any, Any, list[str]]:
    """A, the column that is b if there is one, and the names of A's columns."""
    if isinstance(content, Table):
        names, available = content.names, content.data_columns
    else:
        matrix = as_matrix(source, content.array)
        source.require(CELL_BYTES * matrix.shape[1], f"naming {matrix.shape[1]} columns")
        names, available = [""] * matrix.shape[1], list(range(matrix.shape[1]))
        if from_column and target is None and content.others:
            raise source.error(
                f"holds {quote(content.others[0])} but no 'b'; name the right-hand side b, give it in a "
                f"second file, or set {option('target')}"
            )
        if from_column and target is None and (sparse.issparse(matrix) or not available):
            raise source.error(
                f"holds no right-hand side; give one in a second file, or set {option('target')}"
            )
    names = [name or f"x{j + 1}" for j, name in enumerate(names)]
    chosen = available if columns is None else find_columns(source, columns, names, len(names))
    last = []
    if target is not None:
        last = [find_column(source, target, names, len(names), "target")]
    elif from_column:
        last = available[-1:]
        if isinstance(content, Table) and content.is_text(last[0]):
            raise source.error(
                f"the last column holds text, so it cannot be the right-hand side; name that with "
                f"{option('target')} and the matrix's columns with {option('columns')}",
                content.lines[0],
                content.title(last[0]),
            )
        title = (
            quote(names[last[0]]) if isinstance(content, Table) and content.names[last[0]] else last[0] + 1
        )
        source.note(
            f"took the last column ({title}) as the right-hand side; {option('target')} picks another"
        )
    if target is not None and columns is not None and last[0] in chosen:
        source.note(f"left the right-hand side {quote(names[last[0]])} out of the matrix")
    chosen = [j for j in chosen if j not in last]

    if isinstance(content, Table):
        if columns is None and content.label_column not in last:
            content.note_labels()
        matrix = content.take(chosen + last)
    elif last or columns is not None:
        matrix = matrix[:, chosen + last]
    A, b = (matrix[:, :-1], _fit_rhs(source, matrix[:, -1:], matrix.shape[0])) if last else (matrix, None)
    return A, b, [names[j] for j in chosen]


def _read_rhs(source: Source, m: int, labels: list[str] | None) -> np.ndarray:
    content = load(source)
    if not isinstance(content, Table):
        return _fit_rhs(source, content.array, m)
    content.note_labels()
    b = _fit_rhs(source, content.take(content.data_columns), m)
    own = content.labels
    if labels and own and own != labels and sorted(own) == sorted(labels):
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
