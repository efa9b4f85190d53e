"""Zip archives, whose directory may promise less than the members unpack to."""

import copy
import io
import zipfile

from ..data.limits import check_bytes

_ENCRYPTED = 0x1  # a bit of a member's flags
_BLOCK = 1 << 20


def open_archive(data: bytes) -> zipfile.ZipFile:
    """The archive, once its directory shows that it may be unpacked."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    check_bytes(sum(member.file_size for member in members))
    if len(set(archive.namelist())) < len(members):
        raise ValueError("the archive holds two members of the same name")
    for member in members:
        if member.flag_bits & _ENCRYPTED:
            raise ValueError("the archive is locked; save it without a password")
        # Python unpacks the other methods with no bound, and Excel and NumPy never write them.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is packed by a method other than deflate")
    return archive


def check_members(archive: zipfile.ZipFile) -> None:
    """Compare each member with its declared size and checksum, a block at a time."""
    for member in archive.infolist():
        longer = copy.copy(member)
        longer.file_size += 1  # or zipfile would stop at the declared size, and see no more
        with archive.open(longer) as file:
            size = sum(map(len, iter(lambda: file.read(_BLOCK), b"")))
        if size != member.file_size:
            raise zipfile.BadZipFile(f"{member.filename} has not the size that is declared")
