"""The lines of a log, as an Arrow array. A line that syslog wrote once for several is given that many times."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.options import Options
from schatten_readers.skipping import bad_line
from schatten_readers.source import BLOCK, require_within
from schatten_readers.text import Chunk
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput

# Only syslog itself may say so, right after its own prefix. The same words in a URL or a user's name repeat nothing.
_PREFIX = r"\s*(?:<[0-9]+>1 (?:\S+ ){6}|(?:<[0-9]+>)?(?:[A-Z][a-z]{2} +[0-9]+ [0-9:.]+|[0-9]{4}-\S+) \S+ )"
_REPEATED = (
    rf"^({_PREFIX}(?:\S+: )?)"
    r"(?:message repeated ([0-9]{1,7}) times: \[ ?(.*)\]|last message repeated ([0-9]{1,7}) times?)\s*$"
)


class Lines(NamedTuple):
    texts: Any
    """Bytes, without line feeds. None is blank."""
    numbers: Array
    times: Any
    """The times that a container's runtime gave them, or None."""

    def taken(self, which: Array) -> "Lines":
        return Lines(
            self.texts.take(which), self.numbers[which], None if self.times is None else self.times.take(which)
        )


def lines_of(chunks: Iterator[Chunk], options: Options) -> Iterator[Lines]:
    previous, size = b"", 0
    for chunk in chunks:
        lines = _split(chunk)
        if len(lines.texts):
            lines, counts = (
                _with_counts(lines, previous, options) if b"message repeated" in chunk.data else (lines, None)
            )
            previous = lines.texts[-1].as_py()
            if counts is None:
                yield lines
                continue
            lengths = pc.binary_length(lines.texts).to_numpy()
            size += int(lengths @ counts)
            require_within(size, options.limit)
            ends, step = np.cumsum(counts), max(BLOCK // int(lengths[counts > 1].max(initial=256)), 1)
            for start in range(0, ends[-1], step):
                yield lines.taken(np.searchsorted(ends, np.arange(start, min(start + step, ends[-1])), side="right"))


def _split(chunk: Chunk) -> Lines:
    ends = np.flatnonzero(np.frombuffer(chunk.data, np.uint8) == 10)
    offsets = np.concatenate([[0], ends - np.arange(len(ends))])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(chunk.data.replace(b"\n", b""))]
    texts = pa.Array.from_buffers(pa.large_binary(), len(ends), buffers)
    times = chunk.times and pa.array(
        [time and time.encode(errors="replace") for time in chunk.times], pa.large_binary()
    )
    lines = Lines(texts, chunk.first_line + np.arange(len(ends)), times)
    short = np.flatnonzero(np.diff(offsets) < 8)
    blank = short[np.asarray(pc.match_substring_regex(texts.take(short), r"^\s*$"))]
    return lines.taken(np.delete(np.arange(len(ends)), blank)) if len(blank) else lines


def _with_counts(lines: Lines, previous: bytes, options: Options) -> tuple[Lines, Array | None]:
    """Return the lines with each message in place of the words that repeat it, and their counts unless all are 1."""
    repeating = np.flatnonzero(pc.match_substring_regex(lines.texts, _REPEATED))
    if not len(repeating):
        return lines, None
    texts, counts = lines.texts.to_pylist(), np.ones(len(lines.texts), np.int64)
    for i in repeating:
        found = re.match(_REPEATED.encode(), texts[i])
        assert found
        above = texts[i - 1] if i else previous
        if found[2]:
            texts[i], counts[i] = found[1] + found[3], int(found[2])
        elif earlier := re.match(_PREFIX.encode(), above):  # that line's message, at this one's time
            own = re.match(_PREFIX.encode(), texts[i])
            assert own
            texts[i], counts[i] = own[0] + above[earlier.end() :], int(found[4])
        else:
            bad_line(InvalidInput(f"line {lines.numbers[i]} repeats a message that came in an earlier batch"), options)
            texts[i], counts[i] = b"", 0
    return lines._replace(texts=pa.array(texts, pa.large_binary())), counts
