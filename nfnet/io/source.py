"""A file being read: its options, its size limit, and how faults and notes about it are worded."""

import gzip
import math
import os
import shlex
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path
from typing import Any

from nfnet.errors import InputError

FilePath = str | os.PathLike[str]
Stream = BufferedReader | gzip.GzipFile

#: This is the default of `max_bytes`, which docs/files.md promises.
MAX_BYTES = 2**30
#: Files are read in pieces of this many bytes, so that a file beyond the limit is never held in memory.
CHUNK = 2**20
# A message shows at most this many characters of a cell, so that it fits on a line.
_LONGEST_QUOTE = 40
# A message lists at most this many names, and counts the others.
_LONGEST_LISTING = 12
_GZIP_SIGNATURE = b"\x1f\x8b"
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def option(name: str, value: object = ...) -> str:
    """Spell an option both for Python and for the command line, as in ``decimal=',' (--decimal ,)``."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return f"{name}= ({flag})"
    word = str(value).lower() if isinstance(value, bool) else shlex.quote(str(value))
    return f"{name}={value!r} ({flag} {word})"


def quote(text: object) -> str:
    """Make text from a file short and printable enough for a one-line message."""
    text = str(text)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    return repr(text)


def listing(names: list[str]) -> str:
    """Quote the first few names for a message, and say how many more there are."""
    shown = ", ".join(map(quote, names[:_LONGEST_LISTING]))
    if len(names) <= _LONGEST_LISTING:
        return shown
    return f"{shown} and {len(names) - _LONGEST_LISTING} more"


def _amount(size: int) -> str:
    """Spell a number of bytes, rounded up so that it is enough when given to `--max-bytes`."""
    if size < 10**6:
        return f"{size:,} bytes"
    if size < 10**10:
        return f"{(size - 1) // 10**6 + 1}MB"
    if size < 10**18:
        return f"{(size - 1) // 10**9 + 1}GB"
    return "over 1,000,000TB"


def _place(line: int | None, column: int | str | None) -> str:
    place = ""
    if line is not None:
        place += f", line {line}"
    if column is not None:
        place += f", column {column}"
    return place


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


@dataclass
class Source:
    """A path with the options of `nfnet.io.read`, and the notes gathered while reading it."""

    path: Path
    variable: str | None = None
    sheet: str | None = None
    #: Reading a table sets this to the delimiter that was found, or to None for a workbook.
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    max_bytes: int = MAX_BYTES
    #: This is True for a second file that holds only the right-hand side.
    is_rhs: bool = False
    #: If this is True, missing values are read as NaN. It is None under `read`, which has no such option.
    drop_missing: bool | None = None
    #: These are the options that the user has set. A message does not advise setting them again.
    given: dict[str, Any] = field(default_factory=dict, init=False)
    notes: list[str] = field(default_factory=list, init=False)
    #: Opening the file sets this.
    gzipped: bool = field(default=False, init=False)
    _unpacked_size_is_checked: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.given = {name: value for name, value in vars(self).items() if value is not None}
        if isinstance(self.delimiter, str):
            self.delimiter = _NAMED_DELIMITERS.get(self.delimiter, self.delimiter)
        self._check("delimiter", _is_delimiter(self.delimiter), "one character, tab or space")
        self._check("decimal", self.decimal in (".", ","), "'.' or ','")
        self._check("header", isinstance(self.header, bool), "true or false")
        self._check("skip_rows", isinstance(self.skip_rows, int) and self.skip_rows >= 0, "a number of lines")
        if not isinstance(self.max_bytes, int) or self.max_bytes <= 0:
            raise InputError(f"{option('max_bytes')} must be a positive integer, not {self.max_bytes!r}")

    def _check(self, name: str, is_valid: bool, wanted: str) -> None:
        value = getattr(self, name)
        if value is not None and not is_valid:
            raise InputError(f"{option(name)} must be {wanted}, not {value!r}")

    def error(self, message: str, line: int | None = None, column: int | str | None = None) -> InputError:
        """Return an error to raise, whose message starts with the path, the line and the column."""
        return InputError(f"{self.path}{_place(line, column)}: {message}")

    def note(self, message: str, line: int | None = None, column: int | str | None = None) -> None:
        """Record that something was left out or guessed, for the caller to tell the user."""
        self.notes.append(f"{self.path.name}{_place(line, column)}: {message}")

    def remedy(self, name: str, value: object = ...) -> str:
        """Advise the user to set an option, unless setting it cannot help."""
        # The options of layout describe the matrix's file, and never that of the right-hand side.
        if self.is_rhs and name != "drop_missing":
            return "save the right-hand side's numbers alone"
        if name in self.given and value in (..., self.given[name]):
            return "correct the file"
        return f"set {option(name, value)}"

    def require(self, size: int, what: str, at_least: bool = False) -> None:
        """Refuse `what` if its size in bytes passes the limit. Call this before allocating it."""
        if size <= self.max_bytes:
            return
        amount = f"at least {_amount(size)}" if at_least else _amount(size)
        raise self.error(
            f"{what} needs {amount}, more than the limit of {self.max_bytes:,} bytes; "
            f"if you trust the file, raise {option('max_bytes')}"
        )

    def require_dense(self, shape: Sequence[int], itemsize: int) -> None:
        """Refuse a dense array beyond the limit. An entry counts as at least the 8 bytes of a float64."""
        entries = math.prod(max(length, 1) for length in shape)
        self.require(max(itemsize, 8) * entries, f"the declared array of shape {tuple(shape)}")

    def require_sparse(self, m: int, n: int, entries: int) -> None:
        """Refuse a sparse matrix beyond the limit, counting a vector of each length as a solve needs them."""
        self.require(8 * (m + n) + 16 * entries, f"the declared {m} x {n} matrix of {entries} entries")

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Silence a library's parser and reword its error, which on a damaged file may be of any type."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            cause = ascii(first_line[:100] or type(error).__name__)
            raise self.error(f"is not a readable {kind} file ({cause}); save it again") from error

    def read(self) -> bytes:
        """Return the file's bytes, unpacked if they are gzipped."""
        with self.opened() as file:
            return b"".join(self._chunks(file))

    @contextmanager
    def opened(self) -> Iterator[Stream]:
        """Open the file, unpacked if it is gzipped. Unless it is a pipe, it is then within the limit."""
        try:
            with self.path.open("rb") as file:
                self.require(os.fstat(file.fileno()).st_size, "the file")
                self.gzipped = file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE)
                if self.gzipped:
                    self._check_unpacked_size(file)
                    yield gzip.GzipFile(fileobj=file)
                else:
                    yield file
        except InputError:
            raise
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise self.error("the gzip data is damaged or cut short; copy the file again") from error
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be opened ({cause}); check the path") from error

    def _check_unpacked_size(self, file: BufferedReader) -> None:
        """Unpack the file once and keep nothing, so that refusing a huge one costs no memory."""
        if self._unpacked_size_is_checked or not file.seekable():
            return
        for _ in self._chunks(gzip.GzipFile(fileobj=file)):
            pass
        file.seek(0)
        self._unpacked_size_is_checked = True

    def _chunks(self, file: Stream) -> Iterator[bytes]:
        what = "the unpacked file" if self.gzipped else "the file"
        size = 0
        while chunk := file.read(CHUNK):
            size += len(chunk)
            self.require(size, what, at_least=True)
            yield chunk
