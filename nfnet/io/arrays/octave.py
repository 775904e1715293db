"""Octave's default text format: variables, each under comments that give its name, type and size."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from nfnet.io.source import Source, quote

OCTAVE = re.compile(r"(?:\s*[#%] Created by .*\n)?\s*[#%] name: .*\n[#%] type: ")
_NAME = re.compile(r"^[#%] name: (.*)\n", re.MULTILINE)
_FACT = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(global )?(sparse )?(float |bool |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar|bool)"
    r"|(double_)?range"
)


def read_octave(source: Source, text: str) -> dict[str, Any]:
    _, *parts = _NAME.split(text)
    variables: dict[str, Any] = {}
    for name, block in zip(parts[::2], parts[1::2], strict=True):
        facts = {key: value.strip() for key, value in _FACT.findall(block)}
        if facts.get("type", "").endswith(("struct", "cell")):  # whose parts would pass for variables
            raise source.error(f"holds the {facts['type']} {quote(name)}; save it with save -v7")
        if _NUMERIC.fullmatch(facts.get("type", "")):
            with source.parsing("Octave"):
                variables[name.strip()] = _array(source, facts, re.sub(r"(?m)^[#%].*", "", block))
        elif "string" not in facts.get("type", ""):
            source.note(f"skipped {quote(name)}, of the type {quote(facts.get('type', ''))}")
    return variables


def _array(source: Source, facts: dict[str, str], body: str) -> Any:
    kind, numbers = facts["type"], np.array(re.sub("[(,)]", " ", body).split(), float)

    def values(parts: np.ndarray) -> np.ndarray:
        parts = np.ascontiguousarray(parts).ravel()
        return parts.view(complex) if "complex" in kind else parts

    if "range" in kind:
        first, last, step = numbers[:3].tolist()
        count = max(0, int((last - first) / step * (1 + 1e-15) + 1))
        source.require_dense((count,), 8)
        return first + step * np.arange(count)
    if "ndims" in facts:
        shape, numbers = np.split(numbers, [int(facts["ndims"])])
        return values(numbers).reshape(shape.astype(int), order="F")
    m, n = int(facts.get("rows", 1)), int(facts.get("columns", 1))
    if "sparse" in kind:
        source.require_sparse(m, n, count := int(facts["nnz"]))
        entries = numbers.reshape(count, 3 + ("complex" in kind))
        if (entries[:, :2] % 1).any():
            raise ValueError("an index is not whole")
        return sparse.coo_array(
            (values(entries[:, 2:]), tuple(entries[:, :2].T.astype(int) - 1)), shape=(m, n)
        )
    source.require_dense((m, n), 16 if "complex" in kind else 8)
    if "diagonal" in kind:
        return sparse.diags_array(values(numbers).reshape(min(m, n)), shape=(m, n)).toarray()
    return values(numbers).reshape((m, n) if n != 1 else m)
