"""The cluster that `schatten serve` starts by itself: a scheduler in this process, and worker processes."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import dask
from distributed import Nanny, Scheduler
from distributed.security import Security

from schatten_workers.certificate import new_certificate

logger = logging.getLogger(__name__)

# Whoever can use a Dask port can run code. So every one is on loopback, and asks for the cluster's own certificate.
_LOOPBACK = {"host": "127.0.0.1", "protocol": "tls", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's default makes the allocator hand back every buffer at once, and fault its pages in again for the next.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 25,
    # Glibc never trims the top of any arena but the main one.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


def private_security() -> Security:
    """Return Dask's TLS settings for a new certificate, which is kept in memory."""
    pem = new_certificate()
    roles = {f"tls_{role}_cert": pem for role in ("client", "scheduler", "worker")}
    return Security(require_encryption=True, tls_ca_file=pem, **roles)


@asynccontextmanager
async def local_scheduler(workers: int, security: Security) -> AsyncIterator[str]:
    """Yield the scheduler's address at once. The workers join it as they start."""
    # A worker imports from its scratch folder. Dask's own has a fixed name, so another user could have made it.
    with (
        tempfile.TemporaryDirectory(prefix="schatten-", ignore_cleanup_errors=True) as scratch,
        dask.config.set(_CONFIG | {"temporary-directory": scratch}),
    ):
        async with Scheduler(port=0, security=security, **_LOOPBACK) as scheduler:
            stopping = asyncio.Event()
            keepers = [asyncio.create_task(_keep_worker(scheduler.address, security, stopping)) for _ in range(workers)]
            try:
                yield scheduler.address
            finally:
                stopping.set()
                await asyncio.wait(keepers, timeout=10)


def dask_teardown(_: object) -> None:
    """Dask calls this as a worker closes. That cuts off any heartbeat, which it would then log as an error."""
    logging.getLogger("distributed.worker").disabled = True


async def _keep_worker(scheduler: str, security: Security, stopping: asyncio.Event) -> None:
    """Keep one worker running until `stopping` is set.

    A nanny restarts its worker, but gives up if the worker dies while starting. A new nanny then takes its place.
    """
    options = {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR, "security": security}
    while not stopping.is_set():
        try:
            async with Nanny(scheduler, preload=[__name__], **options, **_LOOPBACK) as nanny:
                ends = [asyncio.create_task(end) for end in (nanny.finished(), stopping.wait())]
                await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
                for end in ends:
                    end.cancel()
        except Exception as error:
            logger.warning("a local worker failed to start (%s); starting another", error)
            await asyncio.sleep(0.5)
