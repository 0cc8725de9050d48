"""From the body of a request to an encoded batch. Each update's window is fixed here, before the batch is logged."""

from dataclasses import dataclass, replace

from sketches import codec, file
from sketches.arrays import Bytes
from sketches.batch import Batch, Rows, Updates
from sketches.errors import InvalidInput, TooLarge
from sketches.kinds import require_takes
from sketches.readers import read_bytes
from sketches.readers.compression import decompressed
from sketches.readers.formats import damage_reported
from sketches.readers.keys import indexed
from sketches.readers.options import Options
from sketches.readers.rows import rows_in_body
from sketches.readers.source import Source, require_within
from sketches.state import MAX_SUM, State, least_bytes
from sketches.timeline import bundles
from sketches.timeline.windows import NO_WINDOW, Slot, Windowing

MAX_POSTED = 2**50  # updates in a posted sketch

Encoded = tuple[bytes, int]
"""A batch, and the number of updates in it."""


@dataclass(frozen=True)
class Posted:
    body: Bytes
    options: Options
    windowing: Windowing | None
    now: float
    sign: int = 1

    def updates(self) -> Encoded:
        require_takes(self.options.spec, Updates)
        return self._cut(Updates.join([codec.narrowed(indexed(part)) for part in read_bytes(self.body, self.options)]))

    def rows(self) -> Encoded:
        require_takes(self.options.spec, Rows)
        return self._cut(replace(rows_in_body(self.body, self.options), sign=self.sign))

    def sketch(self) -> Encoded:
        options = self.options
        limit = options.limit and options.limit + file.most_detail_bytes(options.spec)
        with damage_reported():
            data = decompressed(Source.of(self.body), limit, options.content_encoding).read()
            if self.windowing and data.startswith(bundles.MAGIC):
                parts = list(bundles.unbundled(data, self.windowing, options.latest))
            else:
                parts = [(NO_WINDOW, file.from_bytes(data))]
        for _, state in parts:
            self._require_acceptable(state)
        if self.windowing:
            arrival = Slot(self.windowing.number(self._arrival))
            parts = [(arrival if slot == NO_WINDOW else slot, state) for slot, state in parts if state.updates]
        return codec.encode_parts(parts), sum(state.updates for _, state in parts)

    @property
    def _arrival(self) -> int:
        return int(self.now) if self.options.time is None else self.options.time

    def _cut(self, batch: Batch) -> Encoded:
        if self.windowing is None:
            return codec.encode(batch), len(batch)
        parts = list(self.windowing.cut(batch, self._arrival, self.now))
        try:
            require_within((len(parts) - 1) * least_bytes(self.options.spec), self.options.limit)
        except TooLarge as error:
            raise error.at(f"the rows span {len(parts):,} windows, each with a sketch") from None
        return codec.encode_parts(parts), len(batch)

    def _require_acceptable(self, state: State) -> None:
        self.options.spec.require_equal(state.spec)
        if state.updates > MAX_POSTED or max(state.mass, state.rounding, state.largest) > MAX_SUM:
            raise InvalidInput(f"a posted sketch may hold at most {MAX_POSTED:,} updates, and sums within ±{MAX_SUM:g}")
        if self.windowing and not state.updates and state.largest:
            raise InvalidInput("the sketch holds values but counts no update, so its window would pass for empty")
