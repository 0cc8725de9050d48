"""From the body of a request to an encoded batch. Each update's window is fixed here, before the batch is logged."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from schatten_readers.compression import decompressed
from schatten_readers.decode.keys import indexed
from schatten_readers.formats import parser_errors_reported
from schatten_readers.formats.triples import plain_triples
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_body
from schatten_readers.schema import is_shared
from schatten_readers.source import Source, require_within
from schatten_service.store.metadata import SCHEMA, Change, Metadata
from schatten_service.write.chunks import WINDOW_WEIGHT, Encoded
from schatten_sketches.arrays import MAX_SUM, Bytes
from schatten_sketches.batch import NO_TIME, Batch, Rows, Updates
from schatten_sketches.encoding import bundles, codec, file
from schatten_sketches.errors import InvalidInput, TooLarge
from schatten_sketches.kinds import require_takes
from schatten_sketches.state import State, least_bytes
from schatten_sketches.state.condensing import condensed
from schatten_sketches.timeline.windows import NO_WINDOW, Slot, Windowing, require_few_windows

MAX_DECISIONS = 1000  # in a matrix's schema, besides the few of each source
MAX_POSTED = 2**50  # updates in a posted sketch

GROUP = 1 << 23  # bytes of updates that are encoded together
GROUP_WITH_WINDOWS = 1 << 25  # more, since each group may have a part of every window
FEW_WINDOWS = 64  # a group within this many is taken to touch them all, which spares a pass over its times


@dataclass(frozen=True)
class Posted:
    body: Bytes
    options: Options
    windowing: Windowing | None
    now: float
    sign: int = 1
    final: bool = True
    """False for an attempt under a lower limit than the service's. The number of windows then counts against it too."""

    def updates(self) -> Encoded:
        require_takes(self.options.spec, Updates)
        triples = plain_triples(self.body, self.options)
        read = read_bytes(self.body, self.options) if triples is None else [triples]
        pieces = (codec.narrowed(indexed(piece)) for piece in read)
        return self.encoded(_grouped(pieces, GROUP_WITH_WINDOWS if self.windowing else GROUP))

    def rows(self) -> Encoded:
        require_takes(self.options.spec, Rows)
        return self.encoded([replace(rows_in_body(self.body, self.options), sign=self.sign)])

    def sketch(self) -> Encoded:
        options = self.options
        limit = options.limit and options.limit + file.most_detail_bytes(options.spec)
        with parser_errors_reported():
            data = decompressed(Source.of(self.body), limit, options.content_encoding).read()
            if self.windowing and data.startswith(bundles.MAGIC):
                parts = list(bundles.decode_bundle(data, self.windowing, options.latest))
            else:
                parts = [(NO_WINDOW, file.from_bytes(data))]
        for _, state in parts:
            self._require_acceptable(state)
        if self.windowing:
            arrival = Slot(self.windowing.number(self._arrival))
            parts = [(arrival if slot == NO_WINDOW else slot, state) for slot, state in parts if state.updates]
        return Encoded.of(codec.encode_parts(parts), sum(state.updates for _, state in parts), options.spec)

    @property
    def _arrival(self) -> int:
        return int(self.now) if self.options.time is None else self.options.time

    def encoded(self, groups: Iterable[Batch]) -> Encoded:
        """Encode a batch one group at a time, so that only its encoded form is ever held whole."""
        payload: bytes | bytearray = b""
        updates, spanned, kept = 0, set[int](), set[Slot]()
        for group in groups:
            if self.windowing is None:
                data = b"".join(map(codec.encode, self._condensed(group)))
            else:
                spanned |= _windows_of(group, self.windowing)
                require_few_windows(len(spanned))
                require_within(0 if self.final else len(spanned) * WINDOW_WEIGHT, self.options.limit)
                parts = list(self.windowing.cut(group, self._arrival, self.now))
                kept.update(slot for slot, _ in parts)
                self._require_room_for(len(kept))
                data = codec.encode_parts((slot, one) for slot, part in parts for one in self._condensed(part))
            if payload:
                payload = payload if isinstance(payload, bytearray) else bytearray(payload)
                payload += data
            else:
                payload = data
            updates += len(group)
        return Encoded.of(memoryview(payload), updates, self.options.spec)

    def _condensed(self, batch: Batch) -> list[Batch | State]:
        first, *rest = condensed(batch, self.options.spec)
        return [codec.narrowed(first), *rest] if rest and isinstance(first, Updates) else [first]

    def _require_room_for(self, windows: int) -> None:
        try:
            require_within((windows - 1) * least_bytes(self.options.spec), self.options.limit)
        except TooLarge as error:
            raise error.at(f"the rows span {windows:,} windows, each with a sketch") from None

    def _require_acceptable(self, state: State) -> None:
        self.options.spec.require_equal(state.spec)
        if state.updates > MAX_POSTED or max(state.mass, state.rounding, state.largest) > MAX_SUM:
            raise InvalidInput(f"a posted sketch may hold at most {MAX_POSTED:,} updates, and sums within ±{MAX_SUM:g}")
        if self.windowing and not state.updates and state.largest:
            raise InvalidInput("the sketch holds values but counts no update, so its window would pass for empty")


def with_schema(batch: Encoded, added: Mapping[str, str], metadata: Metadata) -> Encoded:
    """Have the matrix store what was decided in reading a batch, if the batch counts."""
    if not (added and batch.updates) or sum(map(is_shared, metadata.named(SCHEMA))) >= MAX_DECISIONS:
        return batch
    changes = (Change(SCHEMA + key, None, value) for key, value in islice(added.items(), MAX_DECISIONS))
    return batch._replace(changes=[*batch.changes, *changes])


def _grouped(pieces: Iterable[Updates], least: int) -> Iterator[Updates]:
    """Join the pieces into groups of at least `least` bytes. An input with no updates yields one empty group."""
    group: list[Updates] = []
    size = 0
    for piece in pieces:
        size += group[-1].nbytes if group else 0  # a body's only piece is never measured, which takes a pass
        if size >= least:
            yield Updates.join(group)
            group, size = [], 0
        group.append(piece)
    yield Updates.join(group)


def _windows_of(batch: Batch, windowing: Windowing) -> set[int]:
    """Return the numbers of the windows in which a batch's own times lie."""
    if batch.times is None or not len(batch):
        return set()
    first, last = (windowing.number(int(time)) for time in (batch.times.min(), batch.times.max()))
    if last - first < FEW_WINDOWS:
        return set(range(first, last + 1))
    numbers = batch.times[batch.times != NO_TIME] // windowing.seconds
    distinct = np.unique(numbers[np.diff(numbers, prepend=numbers[:1] - 1) != 0])
    require_few_windows(len(distinct))
    return set(distinct.tolist())
