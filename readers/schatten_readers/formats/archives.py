"""Zip and tar archives, with every byte accounted for and every member unpacked a piece at a time."""

import copy
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from schatten_readers.compression import unpacked
from schatten_readers.source import BLOCK, Joined, Source, require_within
from schatten_sketches.errors import InvalidInput, shown

_END_MAGIC, _END_BYTES = b"PK\x05\x06", 22
_BESIDE_DATA = re.compile(  # KONECT keeps a graph's metadata in meta.* and ent.*
    r"(?i)(read.?me|licen[cs]e|copying|citation|changelog|notice)\b.*|readme_.*|(meta|ent)\.[^.]*(\.[^.]+)*|\..*|_success"
    r"|.*\.(md|rst|html?|pdf|docx?|bib|png|jpe?g|gif|svg|sha\d*|md5)"
)
_SMALLEST_READ = 4096  # zipfile unpacks all that it reads of an LZMA member, which may grow 7,000 times


class Archive:
    def __init__(self, archive: zipfile.ZipFile, limit: int | None) -> None:
        self._archive, self.file = archive, archive.fp
        self._members = [m for m in archive.infolist() if not re.search("^__MACOSX|/$", m.filename)]
        self.names = [member.filename for member in self._members]
        self.sizes = {member.filename: member.file_size for member in self._members}
        require_within(sum(member.file_size for member in self._members), limit)
        if any(member.flag_bits & 1 for member in self._members):
            raise InvalidInput("the zip archive is encrypted: unpack it first")
        if len(set(self.names)) < len(self.names):
            raise InvalidInput("the zip archive holds two files of one name: unpack it, and send them one by one")

    def open(self, name: str) -> Source:
        member = self._archive.getinfo(name)
        if member.compress_type == zipfile.ZIP_BZIP2:  # which may grow millions of times, and has its own checksums
            stored: Any = copy.copy(member)
            stored.compress_type, stored.file_size, stored.CRC = zipfile.ZIP_STORED, member.compress_size, None
            file: Any = Joined(
                _as_declared(unpacked(Source(self._archive.open(stored), seekable=False), "bz2"), member)
            )
        elif member.compress_type == zipfile.ZIP_LZMA:
            file = Joined(iter(partial(self._archive.open(member).read, _SMALLEST_READ), b""))
        else:
            file = self._archive.open(member)
        return Source(file, name, seekable=False)


def _as_declared(source: Source, member: zipfile.ZipInfo) -> Iterator[bytes]:
    size = 0
    while size <= member.file_size and (block := source.read(1 << 20)):
        size += len(block)
        yield block
    if size != member.file_size:
        raise zipfile.BadZipFile("a member is not as long as the archive says")


@contextmanager
def opened(source: Source, limit: int | None) -> Iterator[Archive]:
    with source.random_access() as file, zipfile.ZipFile(file) as archive:
        first = min((member.header_offset for member in archive.infolist()), default=None)
        if first != 0 or _after_the_end(file, archive).strip(b"\0"):  # a tape's blocks are padded with zeros
            raise InvalidInput("the data holds more than one zip archive, or more after its end: send each part alone")
        yield Archive(archive, limit)


def _after_the_end(file: Any, archive: zipfile.ZipFile) -> bytes:
    """Return the bytes after the archive's closing record and its comment.

    zipfile looks for that record within the last 64 KiB, and ignores them.
    """
    file.seek(max(file.seek(0, os.SEEK_END) - (1 << 16) - _END_BYTES, 0))
    tail = file.read()
    closing = tail.rfind(_END_MAGIC, 0, len(tail) - _END_BYTES + len(_END_MAGIC))
    return tail[closing + _END_BYTES + len(archive.comment) :]


def the_data_among(names: list[str]) -> str:
    data = names if len(names) == 1 else [name for name in names if not _BESIDE_DATA.fullmatch(name.rpartition("/")[2])]
    if len(data) != 1:
        listed = f" ({', '.join(map(shown, data[:4]))})" if data else ""
        raise InvalidInput(f"the archive holds {len(data)} files of data{listed}: unpack it, and name the one to read")
    return data[0]


@contextmanager
def in_tar(source: Source, limit: int | None) -> Iterator[tuple[Source, list[str]]]:
    """Yield a tar archive's one data file, and the names of all its files."""
    with source.random_access() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        members = [member for member in archive if member.isfile()]
        require_within(sum(member.size for member in members), limit)
        file.seek(archive.offset)  # tarfile stops silently at a header that is damaged or missing
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE) or any(
            block.strip(b"\0") for block in iter(partial(file.read, BLOCK), b"")
        ):
            raise InvalidInput("the tar archive is damaged or cut short, or more follows its end")
        names = [member.name for member in members]
        name = the_data_among(names)
        yield Source(archive.extractfile(name), name, seekable=False), names
