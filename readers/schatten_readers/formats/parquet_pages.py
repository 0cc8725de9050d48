"""The headers of a Parquet column's pages, which pyarrow does not show. They say what each page unpacks to.

A header is a struct in Thrift's compact protocol, with its fields numbered as in parquet.thrift.
"""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

_DICTIONARY_PAGE, _DELTA_BYTE_ARRAY = 2, 7
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_DEEPEST = 4


class Page(NamedTuple):
    size: int
    """Bytes, once decompressed."""
    values: int
    is_dictionary: bool
    shares_prefixes: bool
    """Each text is stored as its change from the last, so every one may be as long as the page."""


def start_of(chunk: Any) -> int:
    dictionary = chunk.dictionary_page_offset if chunk.has_dictionary_page else 0
    return dictionary if dictionary and not 0 < chunk.data_page_offset < dictionary else chunk.data_page_offset


def pages(file: Any, chunk: Any) -> Iterator[Page]:
    start = offset = start_of(chunk)
    while offset < start + chunk.total_compressed_size:
        file.seek(offset)
        match _struct(file):
            case {1: int(kind), 2: int(size), 3: int(packed), **rest} if min(size, packed) >= 0:
                offset = file.tell() + packed
            case _:
                raise EOFError("a Parquet page has no sizes")
        match rest:
            case {5: {1: int(values), 2: encoding}} | {8: {1: int(values), 4: encoding}}:  # the two sorts of data page
                yield Page(size, values, False, encoding == _DELTA_BYTE_ARRAY)
            case _:
                yield Page(size, 0, kind == _DICTIONARY_PAGE, False)


def _struct(file: Any, depth: int = 0) -> dict[int, Any]:
    """Read a Thrift struct, and return its integers and structs by field number.

    A header has nothing else but booleans and strings, which are skipped.
    """
    fields: dict[int, Any] = {}
    number = 0
    while head := _byte(file):
        step, kind = divmod(head, 16)
        number = number + step if step else _signed(file)
        if kind in _INTEGERS:
            fields[number] = _signed(file)
        elif kind == _STRUCT and depth < _DEEPEST:
            fields[number] = _struct(file, depth + 1)
        elif kind == _BINARY:
            file.seek(_unsigned(file) % 2**31, os.SEEK_CUR)
        elif kind not in _BOOLEANS:
            raise EOFError("a Parquet page has no header")
    return fields


def _byte(file: Any) -> int:
    byte = file.read(1)
    if not byte:
        raise EOFError("a Parquet page's header stops short")
    return byte[0]


def _unsigned(file: Any) -> int:
    value = 0
    for shift in range(0, 63, 7):
        byte = _byte(file)
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _signed(file: Any) -> int:
    zigzag = _unsigned(file)
    return (zigzag >> 1) ^ -(zigzag & 1)
