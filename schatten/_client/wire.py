"""Batches as the bodies of requests."""

import io
import json
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from schatten._client.target import Post
from schatten_readers.compression import packed
from schatten_readers.decode.checks import BATCH
from schatten_sketches.batch import NO_TIME, Batch, Rows, Updates
from schatten_sketches.encoding import codec, file
from schatten_sketches.encoding.bundles import encode_bundles
from schatten_sketches.state import State
from schatten_sketches.timeline.times import written
from schatten_sketches.timeline.windows import MAX_WINDOWS, NO_WINDOW, Parts, Windowing

BUNDLE_BYTES = 1 << 24


def posts_of(
    batches: Iterable[Batch], windowing: Windowing | None = None, time: int | None = None, most: int = BATCH
) -> Iterator[Post]:
    """Yield the requests for some batches. They are deterministic, so that an idempotency key can resume them."""
    for batch in batches:
        if isinstance(batch, Rows):
            yield from (
                Post("rows", _rows(rows), {"sign": rows.sign} | _at(when))
                for when, rows in _by_window(batch, windowing, time)
            )
        else:
            yield from (Post("updates", _arrow(part), _at(time)) for part in _in_parts(batch, windowing, most))


def _at(time: int | None) -> dict[str, Any]:
    return {} if time is None else {"time": written(time)}


def _by_window(rows: Rows, windowing: Windowing | None, time: int | None) -> Iterator[tuple[int | None, Rows]]:
    if windowing is None or rows.times is None:
        yield time, rows
        return
    numbers = np.where(rows.times == NO_TIME, NO_TIME, rows.times // windowing.seconds)
    order = np.argsort(numbers, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(rows) else ():
        first = int(rows.times[chosen[0]])
        yield None if first == NO_TIME else first, rows[chosen]


def _in_parts(updates: Updates, windowing: Windowing | None, most: int) -> Iterator[Updates]:
    """Split updates into parts in which all or none have a time, and whose windows are within a batch's limit."""
    step = most
    if windowing and updates.times is not None and len(updates):
        untimed = updates.times == NO_TIME
        if untimed.any():
            yield from _in_parts(updates[untimed].timeless(), windowing, most)
            yield from _in_parts(updates[~untimed], windowing, most)
            return
        step = MAX_WINDOWS if np.ptp(updates.times) // windowing.seconds >= MAX_WINDOWS - 1 else most
    yield from (updates[start : start + step] for start in range(0, len(updates), step))


def _rows(rows: Rows) -> bytes:
    if rows.starts is None:
        sink = io.BytesIO()
        np.save(sink, rows.values)
        return sink.getvalue()
    indices, values = rows.indices.tolist(), rows.values.tolist()
    spans = (slice(*ends) for ends in pairwise(rows.starts.tolist()))
    return json.dumps({"rows": [{"indices": indices[span], "values": values[span]} for span in spans]}).encode()


def _arrow(updates: Updates) -> bytes:
    if not isinstance(updates.rows, pa.Array):
        updates = codec.narrowed(updates)
    table = pa.table({"row": updates.rows, "col": updates.cols, "delta": updates.deltas})
    if updates.times is not None:
        table = table.append_column("time", pa.array(updates.times, pa.timestamp("s")))
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def sketch_post(state: State, time: int | None = None) -> Post:
    def body(detail: file.Detail) -> bytes:
        return packed(file.to_bytes(state, detail))

    return Post("sketch", body("keys"), _at(time), shorter=lambda: body("values"))


def posts_of_parts(parts: Parts, windowing: Windowing | None) -> Iterator[Post]:
    if windowing is None:
        return iter([sketch_post(parts[NO_WINDOW])] if parts else [])
    return (Post("sketch", packed(bundle)) for bundle in encode_bundles(parts.items(), windowing, BUNDLE_BYTES))
