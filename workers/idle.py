"""What a process of the service gives back to the system while it has no work."""

import asyncio
import ctypes
import mmap
import time

import psutil

from sketches.machine import glibc

PERIOD = 5.0  # seconds
IDLE_SHARE = 0.05  # of a core
GROWTH = 1 << 24  # bytes


async def shrink_when_idle() -> None:
    """Now, and after each idle period in which the process holds more than that left it."""
    process, least = psutil.Process(), 0
    started = time.process_time()
    while True:
        if time.process_time() - started < IDLE_SHARE * PERIOD and process.memory_info().rss > least + GROWTH:
            shrink()
            least = process.memory_info().rss
        started = time.process_time()
        await asyncio.sleep(PERIOD)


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
