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
from pathlib import Path
from typing import Any, BinaryIO

from nfnet.errors import InputError

MAX_BYTES = 2**30
FilePath = str | os.PathLike[str]
CHUNK = 2**20


def option(name: str, value: object = ...) -> str:
    """An option as Python and the command line spell it: ``decimal=',' (--decimal ,)``."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return f"{name}= ({flag})"
    word = str(value).lower() if isinstance(value, bool) else shlex.quote(str(value))
    return f"{name}={value!r} ({flag} {word})"


def quote(text: object) -> str:
    """Text from a file, made short and printable enough for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: list[str]) -> str:
    return ", ".join(map(quote, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _amount(size: int) -> str:
    """Rounded up, as `--max-bytes` takes it."""
    if size < 10**6 or size >= 10**18:
        return f"{size:,} bytes" if size < 10**6 else "over 1,000,000TB"
    unit, step = ("MB", 10**6) if size < 10**10 else ("GB", 10**9)
    return f"{-(-size // step)}{unit}"


def _place(line: int | None, column: object) -> str:
    return ("" if line is None else f", line {line}") + ("" if column is None else f", column {column}")


@dataclass
class Source:
    """A path with the options of `nfnet.io.read`, and the notes gathered while reading it."""

    path: Path
    variable: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    max_bytes: int = MAX_BYTES
    is_rhs: bool = False
    #: Whether missing values are read as NaN. None where there is no such option.
    drop_missing: bool | None = None
    #: The options that the user has set.
    given: dict[str, Any] = field(default_factory=dict, init=False)
    notes: list[str] = field(default_factory=list, init=False)
    #: Whether the file is gzipped, which is known once it has been opened.
    gzipped: bool = field(default=False, init=False)
    _measured: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.given = {name: value for name, value in vars(self).items() if value is not None}
        if isinstance(self.delimiter, str):
            self.delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter, self.delimiter)
        usable = (
            isinstance(self.delimiter, str) and len(self.delimiter) == 1 and self.delimiter not in '"\r\n'
        )
        for name, valid, wanted in (
            ("delimiter", usable, "one character, tab or space"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("header", isinstance(self.header, bool), "true or false"),
            ("skip_rows", isinstance(self.skip_rows, int) and self.skip_rows >= 0, "a number of lines"),
        ):
            if getattr(self, name) is not None and not valid:
                raise InputError(f"{option(name)} must be {wanted}, not {getattr(self, name)!r}")
        if not isinstance(self.max_bytes, int) or not self.max_bytes > 0:
            raise InputError(f"{option('max_bytes')} must be a positive integer, not {self.max_bytes!r}")

    def error(self, message: str, line: int | None = None, column: object = None) -> InputError:
        return InputError(f"{self.path}{_place(line, column)}: {message}")

    def note(self, message: str, line: int | None = None, column: object = None) -> None:
        self.notes.append(f"{self.path.name}{_place(line, column)}: {message}")

    def remedy(self, name: str, value: object = ...) -> str:
        """Advice to set an option of layout. Those describe the matrix's file, not a right-hand side's."""
        if self.is_rhs and name != "drop_missing":
            return "save the right-hand side's numbers alone"
        if name in self.given and value in (..., self.given[name]):
            return "correct the file"
        return f"set {option(name, value)}"

    def require(self, size: int, what: str, partial: bool = False) -> None:
        """Refuse `what` before it is allocated, if its bytes, perhaps a `partial` count, pass the limit."""
        if size > self.max_bytes:
            raise self.error(
                f"{what} needs {'at least ' * partial}{_amount(size)}, more than the limit of "
                f"{self.max_bytes:,} bytes; if you trust the file, raise {option('max_bytes')}"
            )

    def require_dense(self, shape: Sequence[int], itemsize: int) -> None:
        size = max(itemsize, 8) * math.prod(max(length, 1) for length in shape)
        self.require(size, f"the declared array of shape {tuple(shape)}")

    def require_sparse(self, m: int, n: int, entries: int) -> None:
        # A solve needs vectors of both lengths, so the columns count as the row pointer does.
        self.require(8 * (m + n) + 16 * entries, f"the declared {m} x {n} matrix of {entries} entries")

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Quieten a library's parser and word its failure, which on a damaged file may be of any type."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = ascii(str(error).strip().partition("\n")[0][:100] or type(error).__name__)
            raise self.error(f"is not a readable {kind} file ({cause}); save it again") from error

    def read(self) -> bytes:
        """The file's bytes, unpacked if they are gzipped."""
        with self.opened() as file:
            return b"".join(
                self._chunks(file, "the unpacked file" if isinstance(file, gzip.GzipFile) else "the file")
            )

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The same as a stream. Unless it is a pipe, it is known to be within the limit."""
        try:
            with self.path.open("rb") as file:
                self.require(os.fstat(file.fileno()).st_size, "the file")
                self.gzipped = file.peek(2)[:2] == b"\x1f\x8b"
                if self.gzipped and file.seekable() and not self._measured:
                    # Nothing is kept, so a bomb costs no memory.
                    for _ in self._chunks(gzip.GzipFile(fileobj=file), "the unpacked file"):
                        pass
                    self._measured = file.seek(0) == 0
                yield gzip.GzipFile(fileobj=file) if self.gzipped else file
        except InputError:
            raise
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise self.error("the gzip data is damaged or cut short; copy the file again") from error
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be opened ({cause}); check the path") from error

    def _chunks(self, file: BinaryIO | gzip.GzipFile, what: str) -> Iterator[bytes]:
        size = 0
        while chunk := file.read(CHUNK):
            size += len(chunk)
            self.require(size, what, partial=True)
            yield chunk
