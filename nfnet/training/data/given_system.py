"""The system that a config gives, as lists or as files."""

import cmath
import re
import reprlib
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from torch import Tensor

from nfnet.errors import InputError
from nfnet.io import read
from nfnet.io.system import read_system
from nfnet.io.tensors import from_tensor
from nfnet.training.config.schema import SystemConfig

Array: TypeAlias = np.ndarray | sparse.sparray


@dataclass(frozen=True)
class GivenSystem:
    """A and b as NumPy or SciPy arrays. `load_system` gives them in double precision."""

    A: Array
    b: np.ndarray
    notes: list[str]  # These tell the user what reading left out or interpreted.

    @property
    def entries(self) -> int:
        """The number of stored entries of A, to which the work of a step is proportional."""
        return self.A.size

    @property
    def b_norm(self) -> float:
        """‖b‖, or 1 if b is zero."""
        return length(self.b) or 1.0

    def residual(self, x: Tensor | np.ndarray) -> np.ndarray:
        return self.b - self.A @ (from_tensor(x) if isinstance(x, Tensor) else x)

    def describe(self) -> str:
        m, n = self.A.shape
        words = [f"{m} × {n}", _kind_of_system(m, n)]
        if np.iscomplexobj(self.b):
            words.append("complex")
        words.append(f"sparse with {self.entries:,} nonzeros" if sparse.issparse(self.A) else "dense")
        return ", ".join(words)


def _kind_of_system(m: int, n: int) -> str:
    if m == n:
        return "exactly determined"
    return "overdetermined" if m > n else "underdetermined"


def length(values: np.ndarray | Tensor) -> float:
    """Return the 2-norm of all the values, without overflow."""
    return float(linalg.norm(np.asarray(values).ravel(), check_finite=False))


def load_system(config: SystemConfig) -> GivenSystem:
    """Read A and b, check their shapes, and bring them to one dtype of double precision."""
    try:
        given = _read(config)
    except InputError as error:
        raise InputError(_with_keys(str(error))) from None
    A = given.A
    b = given.b
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"system.matrix has shape {A.shape}; give one matrix, as a list of rows")
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise InputError(
            f"system.rhs has shape {b.shape} but system.matrix has {A.shape[0]} rows; give one value for each"
        )
    if b.shape[1:] == (1,):
        b = b[:, 0]
    dtype = np.result_type(A.dtype, b.dtype, np.float64)
    return GivenSystem(A=A.astype(dtype), b=b.astype(dtype), notes=[_with_keys(note) for note in given.notes])


def _with_keys(message: str) -> str:
    """Replace each "name=value (--flag)" in a reader's message by that option's key in a config."""
    return re.sub(r"\b(\w+)=\S* \(--[\w-]+( [^)]+)?\)", lambda m: f"system.{m[1]}{m[2] or ''}", message)


def _read(config: SystemConfig) -> GivenSystem:
    options = {key: value for key, value in asdict(config).items() if value is not None}
    matrix = options.pop("matrix", None)
    rhs = options.pop("rhs", None)
    if matrix is None:
        raise InputError("system.matrix is missing; give a list of rows or a file")
    if isinstance(matrix, str) and not isinstance(rhs, list):
        loaded = read_system(matrix, rhs, **options)
        return GivenSystem(A=from_tensor(loaded.A), b=from_tensor(loaded.b), notes=loaded.notes)
    if rhs is None:
        raise InputError("system.rhs is missing; give a list or a file")
    return _read_with_a_list(matrix, rhs, options)


def _read_with_a_list(matrix: list | str, rhs: list | str, options: dict[str, Any]) -> GivenSystem:
    """Read a system of which A or b, or both, are written out in the config."""
    if options.pop("intercept") or "target" in options:
        raise InputError("system.target and system.intercept need A and b in files; drop them, or use files")
    unusable = options.keys() & {"exclude", "categorical", "drop_missing"}
    if unusable:
        raise InputError(f"system.{min(unusable)} needs A and b in files; drop it, or use files")
    if options and isinstance(matrix, list) and isinstance(rhs, list):
        raise InputError(f"system.{next(iter(options))} describes a file, and none is given; drop it")

    def load(key: str, value: list | str) -> Array:
        return from_tensor(read(value, **options)) if isinstance(value, str) else _from_list(key, value)

    A = load("system.matrix", matrix)
    b = load("system.rhs", rhs)
    if A.ndim == 1 and isinstance(matrix, str):  # A file with one column is read as a vector.
        A = A[:, None]
    if sparse.issparse(b):
        b = sparse.csr_array(b).toarray()
    return GivenSystem(A=A, b=b, notes=[])


def _from_list(key: str, rows: list) -> np.ndarray:
    if not any(isinstance(row, list) for row in rows):
        return np.array([_number(f"{key}, entry {i}", value) for i, value in enumerate(rows, 1)])
    table = []
    for i, row in enumerate(rows, 1):
        if not isinstance(row, list):
            raise InputError(f"{key}, row {i} is {reprlib.repr(row)}; write each row as a list, like [1, 2]")
        if len(row) != len(rows[0]):
            raise InputError(
                f"{key}, row {i} has length {len(row)} but row 1 has {len(rows[0])}; make them equal"
            )
        table.append([_number(f"{key}, row {i}, column {j}", value) for j, value in enumerate(row, 1)])
    return np.array(table)


def _number(place: str, value: object) -> complex:
    try:
        number = complex(str(value).replace("\u2212", "-"))
    except ValueError:
        number = cmath.nan
    if not cmath.isfinite(number) or "_" in str(value):
        raise InputError(f"{place} is {reprlib.repr(value)}; write a finite number, like -1.5, 2e-3 or 1+2j")
    return number if number.imag else number.real
