"""Telling a file's format from its contents, and choosing among its variables."""

import math
import os
from typing import Any, NamedTuple

from nfnet.io.archives import open_archive
from nfnet.io.arrays.binary import read_npy, read_npz, read_torch
from nfnet.io.arrays.fast_market import quick_market
from nfnet.io.arrays.harwell_boeing import HARWELL_BOEING, refuse_harwell_boeing
from nfnet.io.arrays.matlab import read_matlab
from nfnet.io.arrays.matrix_market import BANNER, read_matrix_market
from nfnet.io.arrays.octave import OCTAVE, read_octave
from nfnet.io.packed import packing, refuse_packed_harwell_boeing
from nfnet.io.source import Source, listing, option, quote
from nfnet.io.tables.delimited import delimited_rows
from nfnet.io.tables.fast_table import quick_table
from nfnet.io.tables.table import Table, table_of
from nfnet.io.tables.workbook import read_workbook
from nfnet.io.tensors import checked
from nfnet.io.text import decode

_LONG = 2**16  # bytes
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    b"\x89HDF": "is an HDF5 file; save it as NPY, or as a version 7 MAT file",
    **{
        bytes([0x80, protocol]): "is a bare pickle, which could run code; use torch.save or numpy.save"
        for protocol in range(2, 6)
    },
}


class Stored(NamedTuple):
    """A file's checked array, and the right-hand side stored beside it, not yet checked."""

    array: Any
    rhs: Any = None
    others: tuple[str, ...] = ()  # the names of other arrays with a value for each row


def load(source: Source) -> Table | Stored:
    if (content := _quickly(source)) is None:
        content = _parse(source, source.read())
    if source.variable is not None and not isinstance(content, dict):
        raise source.error(f"has no named variables; leave out {option('variable')}")
    if source.sheet is not None and not (isinstance(content, Table) and source.delimiter is None):
        raise source.error(f"has no sheets; leave out {option('sheet')}")
    if isinstance(content, Table):
        return content
    return _choose(source, content) if isinstance(content, dict) else Stored(checked(source, content))


def _quickly(source: Source) -> Any:
    """Long, clean text by a library's parser, without holding the file in memory. Else None."""
    if not os.path.isfile(source.path):  # a pipe can be read only once
        return None
    with source.opened() as file:
        start = file.read(_LONG)
    if len(start) < _LONG or b"\0" in start:
        return None
    if start.startswith(b"%%MatrixMarket"):
        return quick_market(source)
    text = start.decode("utf-8-sig", "replace").replace("\r", "")
    has_other_header = any(header.match(text) for header in (BANNER, OCTAVE, HARWELL_BOEING))
    if has_other_header or _suffix(source) == ".mtx":
        return None
    return quick_table(source)


def _suffix(source: Source) -> str:
    return "." + source.path.name.lower().removesuffix(".gz").rpartition(".")[2]


def _parse(source: Source, data: bytes) -> Any:
    """A table, an array, or a dictionary of arrays."""
    suffix = _suffix(source)
    if data.startswith(b"\x93NUMPY"):
        return read_npy(source, data)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _parse_archive(source, data)
    if program := packing(data):
        refuse_packed_harwell_boeing(source, data, program)
        raise source.error(f"was packed by {program}; unpack it, and give the file that it holds")
    # MATLAB's `save -ascii` and Octave's plain `save` write text under the same suffix.
    if (data.startswith(b"MATLAB") or suffix == ".mat") and b"\0" in data[:128]:
        return read_matlab(source, data)
    for start, message in _REFUSED.items():
        if data.startswith(start):
            raise source.error(message)
    text = decode(source, data)
    refuse_harwell_boeing(source, text, packed=source.gzipped)
    if BANNER.match(text) or suffix == ".mtx":
        return read_matrix_market(source, text)
    if OCTAVE.match(text):
        return read_octave(source, text)
    return table_of(source, delimited_rows(source, text))


def _parse_archive(source: Source, data: bytes) -> Any:
    archive = open_archive(source, data)
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return read_workbook(source, data)
    if any(name.endswith("/data.pkl") for name in names):
        return read_torch(source, data, archive)
    if any(name.endswith(".npy") for name in names):
        return read_npz(source, data, archive)
    refuse_packed_harwell_boeing(source, data, "zip")
    raise source.error("is a zip archive but not NPZ, xlsx or PyTorch; unpack it, or save it as CSV")


def _choose(source: Source, variables: dict[str, Any]) -> Stored:
    """The variable asked for, the only one, or the one named A (b, for a right-hand side)."""
    if not variables:
        raise source.error("holds no array of numbers; save the matrix as a variable of its own")
    names, wanted = list(variables), source.variable or ("b" if source.is_rhs else "A")
    matches = [wanted] if wanted in names else [name for name in names if name.endswith("." + wanted)]
    if not matches and source.variable is None and len(names) == 1:
        matches = names
    if len(matches) != 1:
        missing = "" if source.variable is None else f"has no single {quote(wanted)} but "
        raise source.error(f"{missing}holds {listing(names)}; {source.remedy('variable')}")
    name = matches[0]
    partner = "".join(name.rpartition(".")[:2]) + "b"
    others = [other for other in names if other not in (name, partner)]
    if others and source.variable is None and not source.is_rhs and name != "Problem.A":
        source.note(f"read {quote(name)} and left out {listing(others)}")
    array = checked(source, variables[name])
    fitting = tuple(
        other for other in others if (math.prod(getattr(variables[other], "shape", ())),) == array.shape[:1]
    )
    return Stored(array, None if name == partner else variables.get(partner), fitting)
