"""The system that a config gives, as lists or as files."""

import cmath
import re
import reprlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from torch import Tensor

from nfnet.errors import InputError
from nfnet.io import read
from nfnet.io.system import read_system
from nfnet.io.tensors import from_tensor
from nfnet.training.config.schema import SystemConfig


@dataclass(frozen=True)
class GivenSystem:
    """A and b in double precision, as NumPy or SciPy arrays."""

    A: Any
    b: np.ndarray
    notes: list[str]  # what reading left out or interpreted

    @property
    def entries(self) -> int:
        """The stored entries of A, to which the work of a step is proportional."""
        return self.A.size

    @property
    def b_norm(self) -> float:
        """‖b‖, or 1 if b is zero."""
        return length(self.b) or 1.0

    def residual(self, x: Tensor | np.ndarray) -> np.ndarray:
        return self.b - self.A @ (from_tensor(x) if isinstance(x, Tensor) else x)

    def describe(self) -> str:
        m, n = self.A.shape
        kind = "exactly determined" if m == n else "overdetermined" if m > n else "underdetermined"
        storage = f"sparse with {self.entries:,} nonzeros" if sparse.issparse(self.A) else "dense"
        return f"{m} × {n}, {kind}, {'complex, ' if np.iscomplexobj(self.b) else ''}{storage}"


def length(values: Any) -> float:
    """The 2-norm of all the values, without overflow."""
    return float(linalg.norm(np.asarray(values).ravel(), check_finite=False))


def load_system(config: SystemConfig) -> GivenSystem:
    try:
        A, b, notes = _parts(config)
    except InputError as error:
        raise InputError(_with_keys(str(error))) from None
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"system.matrix has shape {A.shape}; give one matrix, as a list of rows")
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise InputError(
            f"system.rhs has shape {b.shape} but system.matrix has {A.shape[0]} rows; give one value for each"
        )
    dtype = np.result_type(A.dtype, b.dtype, np.float64)
    b = b[:, 0] if b.shape[1:] == (1,) else b
    return GivenSystem(A.astype(dtype), b.astype(dtype), [_with_keys(note) for note in notes])


def _with_keys(message: str) -> str:
    """Name the readers' options by their keys in a config."""
    return re.sub(r"\b(\w+)=\S* \(--[\w-]+( [^)]+)?\)", lambda m: f"system.{m[1]}{m[2] or ''}", message)


def _parts(config: SystemConfig) -> tuple[Any, np.ndarray, list[str]]:
    options = {key: value for key, value in asdict(config).items() if value is not None}
    matrix, rhs = options.pop("matrix", None), options.pop("rhs", None)
    if matrix is None:
        raise InputError("system.matrix is missing; give a list of rows or a file")
    if isinstance(matrix, str) and not isinstance(rhs, list):
        loaded = read_system(matrix, rhs, **options)
        return from_tensor(loaded.A), from_tensor(loaded.b), loaded.notes
    if rhs is None:
        raise InputError("system.rhs is missing; give a list or a file")
    if options.pop("intercept") or "target" in options:
        raise InputError("system.target and system.intercept need A and b in files; drop them, or use files")
    if unusable := options.keys() & {"exclude", "categorical", "drop_missing"}:
        raise InputError(f"system.{min(unusable)} needs A and b in files; drop it, or use files")
    if options and isinstance(matrix, list) and isinstance(rhs, list):
        raise InputError(f"system.{next(iter(options))} describes a file, and none is given; drop it")
    A, b = (
        from_tensor(read(value, **options)) if isinstance(value, str) else _inline(key, value)
        for key, value in (("system.matrix", matrix), ("system.rhs", rhs))
    )
    A = A[:, None] if A.ndim == 1 and isinstance(matrix, str) else A
    return A, sparse.csr_array(b).toarray() if sparse.issparse(b) else b, []


def _inline(key: str, rows: list) -> np.ndarray:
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


def _number(place: str, value: Any) -> complex:
    try:
        number = complex(str(value).replace("\u2212", "-"))
    except ValueError:
        number = cmath.nan
    if not cmath.isfinite(number) or "_" in str(value):
        raise InputError(f"{place} is {reprlib.repr(value)}; write a finite number, like -1.5, 2e-3 or 1+2j")
    return number if number.imag else number.real
