"""Zip archives, which hold NPZ, xlsx and PyTorch files, and the packed files that nfnet does not unpack."""

import copy
import io
import zipfile

from nfnet.io.source import CHUNK, Source


def open_archive(source: Source, data: bytes) -> zipfile.ZipFile:
    """Open a zip archive, once its members are known to unpack to their declared sizes, within the limit."""
    with source.parsing("zip (NPZ, xlsx or PyTorch)"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        source.require(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        for member in archive.infolist():
            _check_declared_size(archive, member)
    return archive


def _check_declared_size(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("unusual compression")  # zipfile cannot unpack the others a piece at a time.
    # zipfile hides whatever follows the declared size, so ask for one byte more.
    longer = copy.copy(member)
    longer.file_size += 1
    size = 0
    with archive.open(longer) as file:
        while chunk := file.read(CHUNK):
            size += len(chunk)
    if size != member.file_size:
        raise ValueError("a member's size is not as declared")


def packing_program(data: bytes) -> str | None:
    """Name the program that packed the data, by its signature. nfnet reads gzip and zip itself."""
    if data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        return "bzip2"
    # A tar file starts with the name of its first member, which is padded with zeros.
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        return "tar"
    if data.startswith(b"\xfd7zXZ\0"):
        return "xz"
    if data.startswith(b"\x1f\x9d"):
        return "compress"
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        return "zstd"
    return None
