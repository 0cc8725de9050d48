"""Vectorised parsing of fixed-width times, such as 14/Nov/2023:02:00:00 +0200."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_sketches.arrays import Array
from schatten_sketches.timeline.time_formats import expanded
from schatten_sketches.timeline.times import DAY, HOUR

_WIDTHS = {"%Y": 4, "%m": 2, "%d": 2, "%H": 2, "%M": 2, "%S": 2, "%b": 3, "%z": 5}
_LIMITS = {"%Y": 9999, "%m": 12, "%d": 31, "%H": 23, "%M": 59, "%S": 59}
_MONTHS = np.frombuffer(b"JanFebMarAprMayJunJulAugSepOctNovDec", np.uint8).reshape(12, 3) @ np.array([1 << 16, 256, 1])


def fixed_times(texts: Any, time_format: str) -> tuple[Array, Array]:
    """Return the Unix time of each text, and whether it was parsed. A text in any other layout is not."""
    parts = re.findall("%.|.", expanded(time_format))
    seconds, is_read = np.zeros(len(texts), np.int64), np.zeros(len(texts), bool)
    if "%Y" not in parts or not all(part in _WIDTHS or (len(part) == 1 and part.isascii()) for part in parts):
        return seconds, is_read
    width = sum(_WIDTHS.get(part, 1) for part in parts)
    places = np.flatnonzero(pc.binary_length(texts).to_numpy() == width)
    if len(places):
        chosen = texts.take(places).cast(pa.binary(width))
        cells = np.frombuffer(chosen.buffers()[1], np.uint8, len(places) * width).reshape(-1, width)
        seconds[places], is_read[places] = _read(np.ascontiguousarray(cells.T), parts)
    return seconds, is_read


def _read(letters: Array, parts: list[str]) -> tuple[Array, Array]:
    """Return the Unix times, and which are valid. `letters` has a row of bytes for each character position."""
    fields: dict[str, Any] = {"%m": 1, "%d": 1, "%H": 0, "%M": 0, "%S": 0, "%z": 0}
    is_valid = np.ones(letters.shape[1], bool)

    def number(digits: Array, limit: int) -> Array:
        value = 10 ** np.arange(len(digits))[::-1] @ (digits - np.uint8(48))
        is_valid[(digits - np.uint8(48) > 9).any(axis=0) | (value > limit)] = False
        return value

    for part in parts:
        own, letters = np.split(letters, [_WIDTHS.get(part, 1)])
        if part in _LIMITS:
            fields[part] = number(own, _LIMITS[part])
        elif part == "%b":
            fields["%m"] = np.arange(1, 13) @ (_MONTHS[:, None] == np.array([1 << 16, 256, 1]) @ own)
        elif part == "%z":
            is_valid &= np.isin(own[0], list(b"+-"))
            fields[part] = np.where(own[0] == ord("-"), -1, 1) * (
                HOUR * number(own[1:3], 23) + 60 * number(own[3:], 59)
            )
        else:
            is_valid &= own[0] == ord(part)
    months = (12 * (fields["%Y"] - 1970) + fields["%m"] - 1).astype("M8[M]")
    first, following = (month.astype("M8[D]").astype(np.int64) for month in (months, months + np.timedelta64(1, "M")))
    is_valid &= (fields["%Y"] > 1) & (fields["%m"] > 0) & (fields["%d"] > 0) & (fields["%d"] <= following - first)
    days = first + fields["%d"] - 1
    seconds = DAY * days + HOUR * fields["%H"] + 60 * fields["%M"] + fields["%S"] - fields["%z"]
    return seconds, is_valid
