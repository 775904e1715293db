"""Text and numbers as people's editors and spreadsheets save them."""

import codecs
import warnings
from pathlib import Path

from nfnet.errors import InputError
from nfnet.io.source import FilePath, Source, option, quote

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# UTF-16 without a byte-order mark is recognized from this many bytes at the start of the file.
_SAMPLE_BYTES = 4096
# These are the minus sign and the dashes that word processors put in its place.
_DASHES = "\u2212\u2013\u2012\u2011\u2010\uff0d"
# Fortran writes D for the exponent. float() takes full-width digits, but not the full-width point.
_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\uff0e": "."} | dict.fromkeys(_DASHES, "-"))
_DOS_END_OF_FILE = "\x1a"


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Return a text file's contents as `decode` does, and warn if the encoding had to be guessed."""
    source = Source(Path(path), encoding=encoding)
    text = decode(source, source.read())
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return text


def decode(source: Source, data: bytes) -> str:
    """Return the data as text, with no byte-order mark and with ``\\n`` ending each line."""
    encoding = _marked_encoding(data) or source.encoding or _unmarked_utf16(data)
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
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognize UTF-16 and its byte order by the zero byte in each ASCII character."""
    sample = data[:_SAMPLE_BYTES]
    zeros_first = sample[0::2].count(0)
    zeros_second = sample[1::2].count(0)
    # In a file of numbers, more than a quarter of the characters are ASCII.
    characters = len(sample) / 2
    if max(zeros_first, zeros_second) <= characters / 4:
        return None
    return "utf-16-le" if zeros_second > zeros_first else "utf-16-be"


def respell(text: str) -> str:
    """Spell the numbers in the text as Python does. This garbles words, since every d becomes an e."""
    return text.translate(_SPELLINGS)


def parse_number(text: str) -> float:
    """Parse a real number, perhaps with Fortran's exponent (``1.0D+03``) or a Unicode minus."""
    try:
        if "_" not in text:  # float() would read the label 2024_01 as 202401.
            return float(respell(text))
    except ValueError:
        pass
    raise InputError(f"{quote(text)} is not a number; write it like -1.5 or 2e-3")
