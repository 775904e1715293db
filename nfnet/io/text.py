"""Text and numbers as people's editors and spreadsheets save them."""

import codecs
import warnings
from pathlib import Path

from nfnet.errors import InputError
from nfnet.io.source import FilePath, Source, option, quote

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Fortran's exponent letter; the minus sign, and the dashes that word processors put in its place;
# the full-width point, whose digits float() already takes.
_SPELLINGS = str.maketrans("Dd\u2212\u2013\u2012\u2011\u2010\uff0d\uff0e", "ee------.")


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """A text file's contents, with no byte-order mark and with ``\\n`` ending each line.

    Warns if the encoding had to be guessed.
    """
    source = Source(Path(path), encoding=encoding)
    text = decode(source, source.read())
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return text


def decode(source: Source, data: bytes) -> str:
    encoding = _marked_encoding(data) or source.encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"{option('encoding', encoding)} is unknown; try utf-8 or cp1252") from error
    except UnicodeError as error:
        if encoding:
            raise source.error(f"is not valid {encoding} text; set {option('encoding')}") from error
        # Digits are the same in every legacy code page, so a wrong guess can garble only names.
        text = data.decode("cp1252", errors="replace")
        source.note(f"not UTF-8, so read as Windows-1252; if names look wrong, set {option('encoding')}")
    if "\0" in text:
        raise source.error("holds binary data in no known format; save it as CSV, NPY or Matrix Market")
    # Ctrl-Z ends a DOS file.
    return (
        text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 with no mark, which shows in the zero half of each ASCII character."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) * 8 <= min(len(data), 4096):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def respell(text: str) -> str:
    """Numbers as Python spells them. Words do not survive this."""
    return text.translate(_SPELLINGS)


def parse_number(text: str) -> float:
    """A real number, perhaps with Fortran's exponent (``1.0D+03``) or a Unicode minus."""
    try:
        if "_" not in text:  # float() would read the label 2024_01 as 202401.
            return float(respell(text))
    except ValueError:
        pass
    raise InputError(f"{quote(text)} is not a number; write it like -1.5 or 2e-3")
