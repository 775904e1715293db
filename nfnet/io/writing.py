"""Writing results, in full precision and all at once."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import torch
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.source import FilePath
from nfnet.io.tensors import NUMERIC_KINDS, Array, from_tensor, stored_values


def write(path: FilePath, x: Any, *, names: Sequence[str] | None = None) -> None:
    """Write a vector or matrix as CSV, NPY or Matrix Market, so that `read` gives back the same bits.

    The file appears whole or not at all. In CSV a vector is one value a line, with no header.

    Args:
        path: The file, ending in ``.csv``, ``.npy`` or ``.mtx``.
        x: A tensor, a NumPy array or a SciPy sparse array. Only Matrix Market keeps it sparse.
        names: A name for each row of `x`, such as the unknowns of a solution. CSV gets them as a first
            column that spreadsheets take as text; the other formats have no place for them.
    """
    path = Path(path)
    check_destination(path)
    suffix = path.suffix.lower()
    array = _writable_array(x, suffix)
    if names is not None and len(names) != array.shape[0]:
        raise InputError(f"got {len(names)} names for {array.shape[0]} rows; give one name for each row")
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, array, allow_pickle=False)
            return
        matrix = array if array.ndim == 2 else array.reshape(-1, 1)
        matrix = matrix.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        if suffix == ".mtx":
            scipy.io.mmwrite(file, matrix, symmetry="general")
        else:
            file.writelines(line.encode() for line in _csv_lines(matrix, names))


def check_destination(path: FilePath) -> None:
    """Raise now, before long work, if `write` could not use this path."""
    path = Path(path)
    if path.suffix.lower() not in (".csv", ".npy", ".mtx"):
        raise InputError(f"{path}: cannot tell the format to write; end the name in .csv, .npy or .mtx")
    check_folder(path)


def check_folder(path: Path) -> None:
    """Raise if the folder in which the path lies does not exist."""
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")


def _as_array(x: Any) -> Array:
    if isinstance(x, torch.Tensor):
        return from_tensor(x)
    return x if sparse.issparse(x) else np.asarray(x)


def _writable_array(x: Any, suffix: str) -> Array:
    """Convert the user's x to an array that a file with this suffix can hold and give back."""
    try:
        array = _as_array(x)
    except (TypeError, ValueError) as error:
        raise InputError("x is not a dense, COO, CSR or CSC array of numbers; convert it first") from error
    if array.dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"x holds {array.dtype.name} values; pass an array of numbers")
    fits_in_text = array.ndim <= 2 and 0 not in array.shape
    if array.ndim == 0 or (suffix != ".npy" and not fits_in_text):
        raise InputError(
            f"cannot write shape {array.shape} as {suffix}; pass a vector or matrix, or use .npy"
        )
    if not isinstance(array, np.ndarray):
        array = array.tocoo(copy=True) if suffix == ".mtx" else array.toarray()
    if not np.isfinite(stored_values(array)).all():
        raise InputError("x holds NaN or infinity, which could not be read back; replace them first")
    return array


def number_format(array: np.ndarray) -> Callable[[complex], str]:
    """Return the function that spells one of the array's numbers in full precision, as a cell of CSV."""
    if array.dtype.kind == "c":
        # The brackets keep a spreadsheet from taking -1+2j for a formula.
        return "({0.real}{0.imag:+}j)".format
    return repr


def byte_order_mark(names: Iterable[str]) -> str:
    """Return the start of a CSV file with these names. Without a mark, Excel assumes a legacy code page."""
    return "" if all(name.isascii() for name in names) else "\ufeff"


def _csv_lines(matrix: np.ndarray, names: Sequence[str] | None) -> Iterator[str]:
    spell = number_format(matrix)
    if names is not None:
        width = matrix.shape[1]
        titles = ["value"] if width == 1 else [f"value{j + 1}" for j in range(width)]
        yield byte_order_mark(map(str, names))
        yield ",".join(["name", *titles]) + "\n"
    for i, row in enumerate(matrix):
        label = [] if names is None else [as_text(str(names[i]))]
        yield ",".join([*label, *map(spell, row.tolist())]) + "\n"


def as_text(name: str) -> str:
    """Spell a name so that a spreadsheet takes it for neither a formula nor a number, with any delimiter."""
    name = "".join(character if character.isprintable() else " " for character in name).strip()
    if not name[:1].isalpha():
        name = "'" + name
    if name.isidentifier():
        return name
    escaped = name.replace('"', '""')
    return f'"{escaped}"'


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    final = Path(os.path.realpath(path))
    temporary = final.with_name(f".nfnet-{secrets.token_hex(8)}.tmp")
    try:
        file = temporary.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if final.is_file():
                shutil.copymode(final, temporary)
            os.replace(temporary, final)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from error
