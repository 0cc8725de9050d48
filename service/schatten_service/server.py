"""Runs the coordinator as a process: its socket, its cluster, its threads and its signals."""

import asyncio
import logging
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from functools import partial

import uvicorn
import uvloop
from threadpoolctl import threadpool_limits

from schatten_service.coordinator import Coordinator
from schatten_service.http.protocol import Http11
from schatten_service.notices.receivers import receivers_of
from schatten_service.roles import Roles
from schatten_service.settings import Settings, hide_secrets_from_children
from schatten_service.store.election import Election
from schatten_service.store.opening import election_at
from schatten_sketches.encoding.codec import compile_narrowing
from schatten_sketches.errors import Damaged, InvalidInput, SchattenError
from schatten_sketches.estimators import compile_estimators
from schatten_sketches.machine import reuse_buffers
from schatten_sketches.state import compile_kernels
from schatten_sketches.state.condensing import compile_condensing
from schatten_workers.cluster import DaskCluster
from schatten_workers.cluster.local import local_scheduler, private_security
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
        raise Damaged(
            f"{error}: restore the {'database' if settings.store else 'data directory'} from a backup"
        ) from None
    logger.info("stopped")


def _serve(settings: Settings) -> None:
    receivers_of(settings)  # a standby must not find a wrong URL only once it leads
    election = election_at(settings.store_place, settings.patience)
    # Starting a Dask worker sets BLAS to one thread in this process's environment too, so the number is set here.
    with closing(election), _listen(settings) as listener, threadpool_limits(settings.threads, "blas"):
        uvloop.run(_run(settings.model_copy(update={"port": listener.getsockname()[1]}), election, listener))


def _listen(settings: Settings) -> socket.socket:
    try:
        return socket.create_server((settings.host, settings.port), family=settings.family, backlog=2048)
    except OSError as error:
        raise SchattenError(f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from None


async def _run(settings: Settings, election: Election, listener: socket.socket) -> None:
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
        for compile_loops in (compile_kernels, compile_narrowing, compile_condensing, compile_estimators):
            await asyncio.to_thread(compile_loops)  # while the workers start

        def on_leading(coordinator: Coordinator) -> None:
            if settings.scheduler:
                keeping_alive = partial(keep_alive, scheduler, security, coordinator.pool.busy_workers)
                coordinator.supervisor.start("the scheduler", keeping_alive)
            coordinator.supervisor.start(
                "the first message", partial(_announce, coordinator, settings.url_of(settings.host))
            )

        roles = Roles(election, cluster, settings, on_leading)
        config = uvicorn.Config(
            roles.front,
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
        server, playing = uvicorn.Server(config), asyncio.create_task(roles.run())
        playing.add_done_callback(lambda _: setattr(server, "should_exit", True))
        try:
            await roles.has_role.wait()
            if not (signalled or playing.done()):
                await server.serve([listener])
        finally:
            roles.stop()
            await playing


async def _announce(coordinator: Coordinator, url: str) -> None:
    logger.info("listening on %s; waiting for workers", url)
    while not coordinator.has_workers:
        await coordinator.pool.backlog.changed()
    logger.info("ready on %s", url)
