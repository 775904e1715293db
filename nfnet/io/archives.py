"""Zip archives, which hold NPZ, xlsx and PyTorch files."""

import copy
import io
import zipfile

from nfnet.io.source import CHUNK, Source


def open_archive(source: Source, data: bytes) -> zipfile.ZipFile:
    """The archive, once its members are known to unpack to their declared sizes, within the limit."""
    with source.parsing("zip (NPZ, xlsx or PyTorch)"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        source.require(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unusual compression")  # zipfile cannot unpack the others a piece at a time.
            # zipfile hides whatever follows the declared size, so ask for one byte more.
            probe = copy.copy(member)
            probe.file_size += 1
            with archive.open(probe) as file:
                size = sum(map(len, iter(lambda: file.read(CHUNK), b"")))
            if size != member.file_size:
                raise ValueError("a member's size is not as declared")
    return archive
