"""Encoded Arrow columns, which can be far larger once decoded: dictionaries, run-end encoding and string views.

Their decoded size is known before they are decoded. Nothing here trusts the column's contents, or costs more than its
length, however large its dictionary.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from schatten_sketches.arrays import Array

OFFSET_BYTES = 8  # that a key takes in addition to its text
MIN_DECODED_BYTES = 4  # bytes that an encoded number counts for, however narrow its type
_OFFSETS = {pa.string(): np.int32, pa.binary(): np.int32, pa.large_string(): np.int64, pa.large_binary(): np.int64}
_BYTES = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}
_VIEWS = (pa.string_view(), pa.binary_view())


def plain_type(kind: Any) -> Any:
    while isinstance(kind, pa.BaseExtensionType | pa.DictionaryType | pa.RunEndEncodedType):
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind.value_type
    return kind


class EncodedColumn:
    """A column that may be encoded, held as its plain values and the position of each item among them.

    The only nested type allowed is a list of plain values.
    """

    def __init__(self, column: Any) -> None:
        self._count = len(column)
        self._positions: Array | None = None
        self._missing: Array | None = None
        column.validate()
        while column.type != plain_type(column.type):
            column = column.storage if isinstance(column, pa.ExtensionArray) else self._looked_up(column)
        self._values = column

    def _looked_up(self, column: Any) -> Any:
        if isinstance(column, pa.DictionaryArray):
            indices = column.indices if self._positions is None else column.indices.take(self._positions)
            positions, values = indices.fill_null(0).to_numpy().astype(np.int64), column.dictionary
            if indices.null_count:
                missing = indices.is_null().to_numpy(zero_copy_only=False)
                self._missing = missing if self._missing is None else self._missing | missing
                values = values if len(values) else pa.nulls(1, values.type)
        else:
            items = np.arange(len(column)) if self._positions is None else self._positions
            ends, values = column.run_ends.to_numpy(), column.values
            positions = np.searchsorted(ends, (items + column.offset).astype(ends.dtype), side="right")
        if len(positions) and positions.view(np.uint64).max() >= len(values):
            raise pa.ArrowInvalid("an index is past the end of its dictionary")
        self._positions = positions
        return values

    @property
    def plain_bytes(self) -> int:
        kind = self._values.type
        if not self._count or pa.types.is_null(kind):
            return 0
        if pa.types.is_nested(kind):
            self._values.validate(full=True)
            return EncodedColumn(self._values.flatten()).plain_bytes
        if kind in _VIEWS:
            return int(self._views()[:, 0].sum(dtype=np.int64)) + OFFSET_BYTES * self._count
        if kind in _OFFSETS:
            return self._text_bytes() + OFFSET_BYTES * self._count
        return self._count * max(kind.bit_width // 8, 1 if self._positions is None else MIN_DECODED_BYTES)

    def _views(self) -> Array:
        """Return the four 32-bit words of each item's view. The first is the item's length."""
        values = self._values
        views = np.frombuffer(values.buffers()[1], np.uint32, 4 * len(values), 16 * values.offset).reshape(-1, 4)
        return views if self._positions is None else views[self._positions]

    def _text_bytes(self) -> int:
        values, width = self._values, np.dtype(_OFFSETS[self._values.type])
        _, offsets, text = values.buffers()
        bounds = np.frombuffer(offsets, width, len(values) + 1, width.itemsize * values.offset)
        if self._positions is None:
            starts, ends = bounds[:1], bounds[-1:]
        else:
            starts, ends = bounds[self._positions], bounds[self._positions + 1]
        if starts.min() < 0 or (ends < starts).any() or ends.max() > (text.size if text else 0):
            raise pa.ArrowInvalid("a text's offsets are out of bounds")
        return int((ends - starts).sum(dtype=np.int64))

    def unfolded(self) -> Any:
        """Return the plain column, checked in full. Call it once `plain_bytes` has been found acceptable."""
        column = self._values
        if self._positions is not None and self._count:
            column = self._gathered(pa.array(self._positions, mask=self._missing))
        elif self._positions is not None:
            column = column[:0]
        _as_bytes_if_ascii(column).validate(full=True)
        return column.cast(pa.large_string()) if column.type == pa.string_view() else column  # few kernels take views

    def _gathered(self, positions: Any) -> Any:
        values = self._values
        if values.type not in _VIEWS:
            return values.take(positions)
        present = values.is_valid().take(positions).fill_null(False) if values.null_count else positions.is_valid()
        buffers = [present.buffers()[1], pa.py_buffer(self._views()), *values.buffers()[2:]]
        return pa.Array.from_buffers(values.type, self._count, buffers)  # pyarrow cannot take from views


def _as_bytes_if_ascii(column: Any) -> Any:
    """Return a text column viewed as binary if it is all ASCII, or else unchanged.

    Checking each text for UTF-8 costs several times as much as checking them all for ASCII.
    """
    if column.type not in _BYTES or not len(column) or not column.buffers()[2]:
        return column
    _, offsets, text = column.buffers()
    bounds = np.frombuffer(offsets, _OFFSETS[column.type], column.offset + len(column) + 1)
    used = np.frombuffer(text, np.uint8)[max(bounds[column.offset], 0) : bounds[-1]]
    return column.view(_BYTES[column.type]) if used.max(initial=0) < 128 else column
