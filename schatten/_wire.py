"""Batches as the bodies of requests."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from schatten._client import Post
from sketches import codec, file
from sketches.batch import Batch, Updates
from sketches.readers.checks import BATCH
from sketches.state import State


def posts_of(batches: Iterable[Batch]) -> Iterator[Post]:
    """The same batches always give the same requests, which is what lets a key resume them."""
    for batch in batches:
        for start in range(0, len(batch), BATCH):
            yield Post("updates", _arrow(batch[start : start + BATCH]))


def _arrow(updates: Updates) -> bytes:
    if not isinstance(updates.rows, pa.Array):
        updates = codec.narrowed(updates)
    table = pa.table({"row": updates.rows, "col": updates.cols, "delta": updates.deltas})
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def sketch_post(state: State) -> Post:
    return Post("sketch", pa.compress(file.to_bytes(state), "zstd", asbytes=True))
