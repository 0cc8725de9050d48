"""What a process of the service gives back to the system while it has no work."""

import asyncio
import ctypes
import mmap
import time
from collections.abc import Callable

import psutil

from schatten_sketches.machine import glibc

PERIOD = 5.0  # seconds
IDLE_SHARE = 0.05  # of a core
GROWTH, BUSY_GROWTH = 1 << 24, 1 << 25  # bytes
PAUSE = 0.5  # seconds without a batch, after which the buffers that were kept for the next one go back


async def shrink_when_idle(batches: Callable[[], int]) -> None:
    """Now, and after each idle period in which the process holds more than that left it.

    `batches` counts those that it has had. While that stands still, it returns spare buffers even if it is busy.
    While batches come, it does so only when it has grown past the most that it has yet needed.
    """
    process, least, trimmed, most = psutil.Process(), 0, 0, 0
    started = time.process_time()
    while True:
        if time.process_time() - started < IDLE_SHARE * PERIOD and process.memory_info().rss > least + GROWTH:
            shrink()
            least = trimmed = most = process.memory_info().rss
        started = time.process_time()
        for _ in range(round(PERIOD / PAUSE)):
            count = batches()
            await asyncio.sleep(PAUSE)
            allowed = trimmed + GROWTH if count == batches() else most + BUSY_GROWTH
            if (libc := glibc()) and process.memory_info().rss > allowed:
                libc.malloc_trim(0)
                most = max(most, trimmed := process.memory_info().rss)


def shrink() -> None:
    """Returns the buffers that were kept for reuse, and unmaps the compiler's pages until they are used again."""
    if (libc := glibc()) is None:
        return
    libc.malloc_trim(0)
    for region in psutil.Process().memory_maps(grouped=False):
        unchanged = "w" not in region.perms and not region.anonymous and not region.swap  # so the file has it all
        if unchanged and "libllvmlite" in region.path:
            start, end = (int(address, 16) for address in region.addr.split("-"))
            libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
