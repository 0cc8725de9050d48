"""The entry points: read bytes, a path, an open file or an object in memory."""

import io
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from schatten_readers.decode.dense import Piece, as_updates
from schatten_readers.formats import parser_errors_reported, read_source
from schatten_readers.objects import read_in_memory
from schatten_readers.options import Options
from schatten_readers.source import BLOCK, Joined, Source
from schatten_sketches.arrays import Bytes
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, printable


def read_bytes(data: Bytes, options: Options) -> Iterator[Updates]:
    return as_updates(read_source(Source.of(data), options), options)


def read_object(source: Any, options: Options) -> Iterator[Updates]:
    with errors_prefixed_for(source):
        yield from as_updates(pieces_in(source, options), options)


def pieces_in(source: Any, options: Options) -> Iterator[Piece]:
    """Read a path, an open file, or something in memory."""
    name = _name_of(source)
    if name is None:
        with parser_errors_reported():
            yield from read_in_memory(source, options)
    else:
        with nullcontext(binary(source)) if hasattr(source, "read") else Path(name).open("rb") as file:
            yield from read_source(Source(file, name), options)


def errors_prefixed_for(source: Any) -> AbstractContextManager[None]:
    name = _name_of(source)
    return nullcontext() if name is None else errors_prefixed(name)


@contextmanager
def errors_prefixed(name: object) -> Iterator[None]:
    """Put a file's name before the message of any error in reading it."""
    try:
        yield
    except InvalidInput as error:
        raise error.at(name) from None
    except OSError as error:
        raise InvalidInput(printable(f"{name}: {error.strerror or error}")) from None


def _name_of(source: Any) -> str | None:
    """Return the name of a path or a file, or None for an object in memory."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return str(getattr(source, "name", "<stream>")) if hasattr(source, "read") else None


def binary(file: Any) -> Any:
    """Return the rest of an open file as a binary stream.

    A text file that has been read from has buffered ahead, so its remaining text is encoded again.
    """
    if not isinstance(file.read(0), str):
        return file
    try:
        file.reconfigure(encoding=file.encoding, errors=file.errors)  # this is refused after the first read
    except (AttributeError, io.UnsupportedOperation):
        return Joined(_encoded(file))
    return file.buffer


def _encoded(file: Any) -> Iterator[bytes]:
    try:
        while block := file.read(BLOCK):
            yield block.encode(errors="surrogateescape")
    except UnicodeError as error:
        raise InvalidInput(f"the text cannot be read in the encoding that it was opened with ({error})") from None
