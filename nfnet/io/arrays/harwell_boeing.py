"""Harwell-Boeing and Rutherford-Boeing files, which are not read but refused with a way to convert them."""

import io
import re
import warnings

import scipy.io

from nfnet.io.source import Source

# The four lines hold a title, the counts of lines, the type with the sizes, and a Fortran format.
HARWELL_BOEING = re.compile(
    r"[^\n]*\n"
    r"(?:[ \t]*\d++){3,5}[ \t]*\n"
    r"[ \t]*(?P<type>[RCPIQ][USHZR][AE])(?:[ \t]+\d+){3,4}[ \t]*\n"
    r"[ \t]*\( *+\d* *I *\d+",
    re.IGNORECASE,
)


def refuse_harwell_boeing(source: Source, text: str, packed: bool) -> None:
    """Raise if the text starts like such a file. A `packed` one must be unpacked for the converter."""
    header = HARWELL_BOEING.match(text)
    if header is None:
        return
    kind = header["type"].upper()
    name = "FILE" if packed else str(source.path)
    steps = "unpack it, and convert the unpacked FILE" if packed else "convert it"
    raise source.error(
        f"is a Harwell-Boeing or Rutherford-Boeing file (type {kind}), which nfnet does not read; "
        f"{steps} {_conversion(kind, text, name)}"
    )


def _conversion(kind: str, text: str, name: str) -> str:
    """Say how to use the most readily available program that reads this type of matrix correctly."""
    if _scipy_reads(text):
        return f"in Python: import scipy.io; scipy.io.mmwrite('A.mtx', scipy.io.hb_read({name!r}))"
    # R takes a skew-symmetric matrix for its triangle alone, and needs the type in capitals.
    if kind in ("RUA", "RSA", "RRA"):
        lines = f"textConnection(toupper(readLines({name!r})))"
        return f"in R: Matrix::writeMM(Matrix::readHB({lines}), 'A.mtx')"
    function = "RBreade" if kind.endswith("E") else "RBread"
    return f"in MATLAB with SuiteSparse's RBio: A = {function}({name!r}); save('A.mat', 'A')"


def _scipy_reads(text: str) -> bool:
    """Try SciPy's reader, which knows only unsymmetric matrices and only some Fortran formats."""
    try:
        with warnings.catch_warnings(action="ignore"):
            scipy.io.hb_read(io.StringIO(text))
    except Exception:  # Its parser fails with errors of many types.
        return False
    return True
