"""Reading a matrix from a file."""

import warnings
from pathlib import Path

import numpy as np
import torch

from nfnet.io.loading import load
from nfnet.io.source import MAX_BYTES, FilePath, Source
from nfnet.io.tables.columns import Keys, find_columns
from nfnet.io.tables.table import Table
from nfnet.io.tensors import Array, as_matrix, to_tensor


def read(
    path: FilePath,
    *,
    variable: str | None = None,
    sheet: str | None = None,
    columns: Keys | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> torch.Tensor:
    """Read Matrix Market, CSV, TSV, whitespace text, xlsx, NPY, NPZ, MAT or PyTorch data, gzipped or not.

    A sparse file gives a CSR tensor, and a table of one column a vector. Text gives float64 or complex128;
    binary formats keep their floating-point dtype, and integers become float64. No code in a file is run.
    Whatever is left out or guessed is reported in a warning.

    Args:
        path: The file. Its format is told from its contents.
        variable: The array to take from an NPZ, MAT or PyTorch file. By default the only one, or ``A``.
        sheet: The workbook's sheet. By default the only one with numbers.
        columns: The columns to keep, by name or by number counted from 1.
        header: Whether a table has a row of names.
        skip_rows: The number of lines above a table's header, or above its data if it has none.
        delimiter: One character, ``"tab"``, or ``"space"`` for any run of blanks.
        decimal: ``"."`` or ``","``. Once it is given, digits may also be grouped in thousands.
        encoding: The encoding of text that has no byte-order mark.
        max_bytes: The most that the file, its unpacked contents or an array that it declares may take.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or holds NaN or infinity.
    """
    source = Source(
        path=Path(path),
        variable=variable,
        sheet=sheet,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        max_bytes=max_bytes,
    )
    if columns is not None:
        source.given["columns"] = columns
    content = load(source)
    if isinstance(content, Table):
        array = _from_table(content, columns)
    else:
        array = _from_array(source, content.array, columns)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return to_tensor(array)


def _from_table(table: Table, columns: Keys | None) -> np.ndarray:
    if columns is None:
        table.note_labels()
        positions = table.data_columns
    else:
        positions = find_columns(table.source, columns, table.names, len(table.names))
    matrix = table.numbers(positions)
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def _from_array(source: Source, array: Array, columns: Keys | None) -> Array:
    if columns is None:
        return array
    matrix = as_matrix(source, array)
    return matrix[:, find_columns(source, columns, names=(), width=matrix.shape[1])]
