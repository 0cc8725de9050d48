"""Facts about the machine that the library and the service both need."""

import ctypes
import ipaddress
import os


def cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        name = host.lower().removesuffix(".")
        return name == "localhost" or name.endswith(".localhost")


def reuse_buffers() -> None:
    """Have glibc keep freed buffers of a few MB. Otherwise each batch faults their pages in again."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "gnu_get_libc_version"):
        trim_threshold, top_pad, mmap_threshold, arenas = -1, -2, -3, -8
        for parameter, size in ((trim_threshold, 1 << 27), (top_pad, 1 << 24), (mmap_threshold, 1 << 25), (arenas, 1)):
            libc.mallopt(parameter, size)


def limit_blas_spinning() -> None:
    """Make OpenBLAS's idle threads sleep sooner. It must be called before numpy loads, when the setting is read.

    By default they spin for tens of milliseconds after each call, on cores that ingest needs. The setting is the
    base-2 logarithm of the number of cycles.
    """
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
