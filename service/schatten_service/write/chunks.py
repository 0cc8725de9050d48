"""A batch as it is logged, and the chunks in which it travels to the workers.

A batch that is large, or that spans many windows, is cut up. So a small worker can take it, all the workers share it,
and other matrices get their turn between its chunks.
"""

import json
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import xxhash

from schatten_service.store.errors import failures_reported
from schatten_service.store.log import Location
from schatten_service.store.metadata import Change
from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import least_bytes
from schatten_sketches.timeline.windows import Slot
from schatten_workers.dispatch.ledger import Chunk

MAX_BYTES, MAX_WINDOWS = 1 << 23, 256  # in one chunk
MAX_STATE_BYTES = 1 << 25  # bytes of the states that a worker creates for one chunk's windows
STATE_BYTES_PER_WEIGHT = 32  # bytes of those states that cost a worker as much as one byte of a batch
WINDOW_WEIGHT = 4096  # bytes of a batch that are as much work as one more window


class Encoded(NamedTuple):
    """A batch that is ready for the log."""

    payload: Bytes
    updates: int
    spans: list[codec.Span]
    checksums: list[int]
    """If there are several spans, each has its own, so that it can be read again without the rest."""
    slots: Collection[Slot]
    """The windows to which it adds."""
    changes: Sequence[Change] = ()

    @property
    def metadata(self) -> bytes:
        """Return the metadata values that it changes, as JSON for the log, or empty if there are none."""
        changed = {name: after for name, before, after in self.changes if after != before}
        return json.dumps(changed).encode() if changed else b""

    @classmethod
    def of(cls, payload: Bytes, updates: int, spec: Spec) -> "Encoded":
        spans = codec.spans(payload, MAX_BYTES, min(MAX_STATE_BYTES // max(least_bytes(spec), 1), MAX_WINDOWS))
        view = memoryview(payload)
        checksums = [xxhash.xxh3_64_intdigest(view[span.start : span.end]) for span in spans if len(spans) > 1]
        return cls(payload, updates, spans, checksums, codec.slots_in(payload) if spans[-1].windows else ())

    @classmethod
    def of_changes(cls, changes: Sequence[Change], spec: Spec) -> "Encoded":
        """Return a batch that has no updates, and only changes metadata."""
        return cls.of(b"", 0, spec)._replace(changes=changes)

    def chunks(self, spec: Spec, version: int, location: Location, keep: bool) -> list[Chunk]:
        """Return the batch's chunks. Without `keep`, their bytes are read from the log when a worker is free."""
        chunks = []
        for place, span in enumerate(self.spans):
            size = span.end - span.start
            state_weight = span.windows * least_bytes(spec) // STATE_BYTES_PER_WEIGHT
            weight = max(size, state_weight, (span.windows - 1) * WINDOW_WEIGHT)
            excerpt = (len(self.payload) - span.start, size, self.checksums[place]) if self.checksums else None
            load = partial(_load, location, span.marker, excerpt)
            chunks.append(Chunk(version, 0, size, weight, load, span.cut_from(self.payload) if keep else None))
        chunks[-1].updates = self.updates
        return chunks


def _load(location: Location, marker: bytes, excerpt: tuple[int, int, int] | None) -> Bytes:
    with failures_reported():
        return marker + location.excerpt(*excerpt) if excerpt else location.load()
