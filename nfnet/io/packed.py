"""Archives and compressed files that nfnet does not unpack. It looks inside only to give better advice."""

import io
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from nfnet.io.arrays.harwell_boeing import refuse_harwell_boeing
from nfnet.io.source import CHUNK, Source

# Listing a member takes more memory than its header in the file, so only the first few are looked at.
_MOST_MEMBERS = 20
# This is enough for xz's highest preset, whereas a file may ask for gigabytes.
_XZ_MEMORY = 2**27


def refuse_packed_harwell_boeing(source: Source, data: bytes, program: str) -> None:
    """Raise if one of the files that `program` packed is a Harwell-Boeing file."""
    starts: list[bytes] = []
    with suppress(Exception):  # Whatever keeps the contents hidden, the advice to unpack them holds.
        starts.extend(_starts(data, program))
    for start in starts:
        refuse_harwell_boeing(source, start.decode("latin-1").replace("\r\n", "\n"), packed=True)


def _starts(data: bytes, program: str) -> Iterator[bytes]:
    """Yield the first bytes of each packed file."""
    if program == "bzip2":
        import bz2  # Python may have been built without it.

        yield bz2.BZ2Decompressor().decompress(data, CHUNK)
    elif program == "xz":
        import lzma  # Python may have been built without this too.

        yield lzma.LZMADecompressor(memlimit=_XZ_MEMORY).decompress(data, CHUNK)
    elif program == "tar":
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
            for member in islice(tar, _MOST_MEMBERS):
                file = tar.extractfile(member) if member.isfile() else None
                if file is not None:
                    yield file.read(CHUNK)
    elif program == "zip":
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for name in archive.namelist()[:_MOST_MEMBERS]:
                with archive.open(name) as file:
                    yield file.read(CHUNK)
