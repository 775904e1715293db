"""Octave's default text format: variables, each under comments that give its name, type and size."""

import re

import numpy as np
from scipy import sparse

from nfnet.io.source import Source, quote
from nfnet.io.tensors import Array

OCTAVE = re.compile(r"(?:\s*[#%] Created by .*\n)?\s*[#%] name: .*\n[#%] type: ")
_NAME = re.compile(r"^[#%] name: (.*)\n", re.MULTILINE)
_ATTRIBUTE = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
_NUMERIC_TYPE = re.compile(
    r"(global )?(sparse )?(float |bool |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar|bool)"
    r"|(double_)?range"
)
# A range such as 0.1:0.1:0.3 keeps its last value if rounding leaves it short by this relative amount.
_RANGE_ROUNDING = 1e-15


def read_octave(source: Source, text: str) -> dict[str, Array]:
    """Read the numeric variables of a file by name."""
    parts = _NAME.split(text)
    names = parts[1::2]
    blocks = parts[2::2]
    variables = {}
    for name, block in zip(names, blocks, strict=True):
        attributes = {key: value.strip() for key, value in _ATTRIBUTE.findall(block)}
        kind = attributes.get("type", "")
        if kind.endswith(("struct", "cell")):  # Their parts would pass for variables.
            raise source.error(f"holds the {kind} {quote(name)}; save it with save -v7")
        if _NUMERIC_TYPE.fullmatch(kind):
            with source.parsing("Octave"):
                variables[name.strip()] = _array(source, attributes, _numbers(block))
        elif "string" not in kind:
            source.note(f"skipped {quote(name)}, of the type {quote(kind)}")
    return variables


def _numbers(block: str) -> np.ndarray:
    """Return all the numbers of a variable in order. A complex value, spelled (1,2), gives two."""
    body = _COMMENT.sub("", block)
    words = re.sub("[(,)]", " ", body).split()
    return np.array(words, float)


def _values(numbers: np.ndarray, is_complex: bool) -> np.ndarray:
    """Flatten the numbers, and join them in pairs if they are the parts of complex values."""
    flat = np.ascontiguousarray(numbers).ravel()
    return flat.view(complex) if is_complex else flat


def _array(source: Source, attributes: dict[str, str], numbers: np.ndarray) -> Array:
    kind = attributes["type"]
    is_complex = "complex" in kind
    if "range" in kind:
        return _range(source, numbers)
    if "ndims" in attributes:
        shape, entries = np.split(numbers, [int(attributes["ndims"])])
        return _values(entries, is_complex).reshape(shape.astype(int), order="F")
    m = int(attributes.get("rows", 1))
    n = int(attributes.get("columns", 1))
    if "sparse" in kind:
        count = int(attributes["nnz"])
        source.require_sparse(m, n, count)
        return _sparse(numbers, count, (m, n), is_complex)
    source.require_dense((m, n), 16 if is_complex else 8)
    values = _values(numbers, is_complex)
    if "diagonal" in kind:
        return sparse.diags_array(values.reshape(min(m, n)), shape=(m, n)).toarray()
    return values.reshape(m) if n == 1 else values.reshape(m, n)


def _range(source: Source, numbers: np.ndarray) -> np.ndarray:
    first, last, step = numbers[:3].tolist()
    steps = (last - first) / step * (1 + _RANGE_ROUNDING)
    count = max(0, int(steps + 1))
    source.require_dense((count,), 8)
    return first + step * np.arange(count)


def _sparse(numbers: np.ndarray, count: int, shape: tuple[int, int], is_complex: bool) -> sparse.coo_array:
    """Build a matrix from entries that each hold a row and a column, counted from 1, and a value."""
    entries = numbers.reshape(count, 4 if is_complex else 3)
    indices = entries[:, :2]
    if (indices % 1).any():
        raise ValueError("an index is not whole")
    rows, columns = indices.T.astype(int) - 1
    return sparse.coo_array((_values(entries[:, 2:], is_complex), (rows, columns)), shape=shape)
