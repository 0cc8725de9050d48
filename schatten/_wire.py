"""Batches as the bodies of requests."""

import io
import json
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from schatten._client import Post
from sketches import codec, file
from sketches.batch import Batch, Rows, Updates
from sketches.readers.checks import BATCH
from sketches.state import State


def posts_of(batches: Iterable[Batch]) -> Iterator[Post]:
    """The same batches always give the same requests, which is what lets a key resume them."""
    for batch in batches:
        if isinstance(batch, Rows):
            yield Post("rows", _rows(batch), {"sign": batch.sign})
        else:
            yield from (Post("updates", _arrow(batch[start : start + BATCH])) for start in range(0, len(batch), BATCH))


def _rows(rows: Rows) -> bytes:
    if rows.starts is None:
        np.save(sink := io.BytesIO(), rows.values)
        return sink.getvalue()
    indices, values = rows.indices.tolist(), rows.values.tolist()
    spans = (slice(*ends) for ends in pairwise(rows.starts.tolist()))
    return json.dumps({"rows": [{"indices": indices[span], "values": values[span]} for span in spans]}).encode()


def _arrow(updates: Updates) -> bytes:
    if not isinstance(updates.rows, pa.Array):
        updates = codec.narrowed(updates)
    table = pa.table({"row": updates.rows, "col": updates.cols, "delta": updates.deltas})
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def sketch_post(state: State) -> Post:
    def body(detail: file.Detail) -> bytes:
        return pa.compress(file.to_bytes(state, detail), "zstd", asbytes=True)

    return Post("sketch", body("entries"), shorter=lambda: body("values"))
