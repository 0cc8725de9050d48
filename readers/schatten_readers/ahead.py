"""Reading on a thread of its own, so that the next batches are parsed while one is added."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from schatten_sketches.batch import Batch

MAX_BATCHES, MAX_BYTES = 32, 1 << 26  # enough to go on reading while numba loads


def ahead(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Yield the batches, reading ahead on a background thread. That thread has stopped when the iterator ends."""
    source, coming, largest = iter(batches), deque[Future[Batch | None]](), 1
    thread = ThreadPoolExecutor(1, "read")
    try:
        coming.append(thread.submit(next, source, None))
        while (batch := coming.popleft().result()) is not None:
            largest = max(largest, batch.nbytes)
            while len(coming) < min(MAX_BYTES // largest + 1, MAX_BATCHES):
                coming.append(thread.submit(next, source, None))
            yield batch
    finally:
        thread.shutdown(cancel_futures=True)
