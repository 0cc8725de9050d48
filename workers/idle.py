"""What a process of the service gives back to the system while it has no work."""

import asyncio
import ctypes
import mmap
import time

import psutil

from sketches.machine import glibc

PERIOD = 5.0  # seconds
IDLE_SHARE = 0.05  # of a core


async def shrink_when_idle() -> None:
    """Now, and in the first idle period after each busy one."""
    while True:
        shrink()
        while await _is_idle():
            pass
        while not await _is_idle():
            pass


async def _is_idle() -> bool:
    started = time.process_time()
    await asyncio.sleep(PERIOD)
    return time.process_time() - started < IDLE_SHARE * PERIOD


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
