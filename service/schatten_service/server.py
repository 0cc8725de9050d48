"""Runs the coordinator as a process: its socket, its cluster, its threads and its signals."""

import asyncio
import gc
import logging
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

import uvicorn
import uvloop
from threadpoolctl import threadpool_limits

from schatten_service.coordinator import Coordinator
from schatten_service.http.app import create_app
from schatten_service.http.protocol import Http11
from schatten_service.settings import Settings, hide_secrets_from_children
from schatten_service.store.directory.store import DataDirectory
from schatten_service.store.store import Store
from schatten_sketches.encoding.codec import compile_narrowing
from schatten_sketches.errors import Damaged, InvalidInput, SchattenError
from schatten_sketches.estimators import compile_estimators
from schatten_sketches.machine import reuse_buffers
from schatten_sketches.state import compile_kernels
from schatten_workers.cluster import DaskCluster
from schatten_workers.cluster.certificate import private_security
from schatten_workers.cluster.local import local_scheduler
from schatten_workers.dispatch.keep_alive import keep_alive
from schatten_workers.threads import MAX_THREADS

logger = logging.getLogger(__name__)

GRACE = 10  # seconds for running requests to finish after a signal
SWITCH = 0.001  # seconds for which a busy thread may keep the GIL from the event loop. Python's default is 0.005


def serve(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    for name in ("distributed", "uvicorn", "tornado"):
        logging.getLogger(name).setLevel(logging.ERROR)
    hide_secrets_from_children()
    reuse_buffers()
    sys.setswitchinterval(SWITCH)
    try:
        _serve(settings)
    except Damaged as error:
        raise Damaged(f"{error}: restore the data directory from a backup") from None
    logger.info("stopped")


def _serve(settings: Settings) -> None:
    try:
        store = DataDirectory(settings.data_dir)
    except OSError as error:
        raise SchattenError(f"{settings.data_dir} cannot be used as the data directory: {error}") from None
    # Starting a Dask worker sets BLAS to one thread in this process's environment too, so the number is set here.
    with closing(store), _listen(settings) as listener, threadpool_limits(settings.threads, "blas"):
        uvloop.run(_run(settings, store, listener))


def _listen(settings: Settings) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        return socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise SchattenError(f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None


async def _run(settings: Settings, store: Store, listener: socket.socket) -> None:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(MAX_THREADS, "schatten"))
    # uvicorn takes the signals while it serves, and raises them again when it is done.
    signalled: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signalled.append(number))
    async with AsyncExitStack() as stack:
        if settings.scheduler:
            scheduler, security = settings.scheduler, settings.security()
        else:
            security = private_security()
            scheduler = await stack.enter_async_context(local_scheduler(settings.local_workers, security))
        cluster = stack.enter_context(closing(DaskCluster(scheduler, security)))
        for compile_loops in (compile_kernels, compile_narrowing, compile_estimators):  # while the workers start
            await asyncio.to_thread(compile_loops)
        coordinator = Coordinator(store, cluster, settings)
        config = uvicorn.Config(
            create_app(coordinator),
            http=Http11,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=GRACE,
            ssl_certfile=settings.tls_cert,
            ssl_keyfile=settings.tls_key,
        )
        try:
            config.load()
        except OSError as error:
            raise InvalidInput(f"the TLS certificate {settings.tls_cert} or its key cannot be used: {error}") from None
        await stack.enter_async_context(coordinator.running())
        if settings.scheduler:
            keeping_alive = partial(keep_alive, scheduler, security, coordinator.pool.busy_workers)
            coordinator.supervisor.start("the scheduler", keeping_alive)
        host, port = listener.getsockname()[:2]
        url = f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
        coordinator.supervisor.start("the first message", partial(_announce, coordinator, url))
        gc.freeze()  # a full collection would walk all of numba and Dask, for tens of milliseconds
        if not signalled:
            await uvicorn.Server(config).serve([listener])
        with suppress(SchattenError, TimeoutError):  # spares the next start a replay; the log has it all anyway
            if coordinator.pool.connections and store.log_bytes:
                await asyncio.wait_for(coordinator.checkpoints.write(), GRACE / 2)
        with suppress(TimeoutError):
            await asyncio.wait_for(coordinator.watcher.store_all(), GRACE / 2)


async def _announce(coordinator: Coordinator, url: str) -> None:
    logger.info("listening on %s; waiting for workers", url)
    while not coordinator.has_workers:
        await coordinator.pool.backlog.changed()
    logger.info("ready on %s", url)
