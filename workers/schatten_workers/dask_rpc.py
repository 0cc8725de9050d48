"""Direct calls to a Dask scheduler or worker. This is the only module that uses `distributed`'s private interfaces.

Dask's public way to call a worker, `Client.run`, sends every byte through the scheduler. Its tasks would not do either:
one that is pinned to a dead worker hangs, one that is not may run twice, and none can be stopped. So this module speaks
the protocol that Dask's own processes use, and adds one entry to a worker's table of handlers. Neither is promised to
stay the same, so pyproject.toml bounds the version.

Every failure to reach the other side is an `OSError`.
"""

import asyncio
import pickle
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from distributed.comm import connect
from distributed.core import Status
from distributed.protocol import to_serialize
from distributed.security import Security

from schatten_sketches.arrays import Bytes

CONNECT_TIMEOUT = 3.0  # seconds
RELOAD_TLS = 60.0  # seconds after which the certificate's files are read again, since they may have been renewed
_OPERATION = "schatten"

Message = tuple[Any, Sequence[Bytes]]
"""An object, which is pickled, and some buffers, which travel as they are."""


class Connection:
    """Makes one call at a time. Whatever interrupts a call closes the connection, since its reply may still come."""

    def __init__(self, address: str, security: Security) -> None:
        self.address, self._security = address, security
        self._comm: Any = None
        self._is_in_session = False

    async def worker_statuses(self) -> dict[str, str]:
        """Ask a scheduler for the status of each worker, by its address."""
        reply = await self._exchange({"op": "identity", "n_workers": -1})
        return {address: worker["status"] for address, worker in reply["workers"].items()}

    async def run(self, function: Callable[..., Any]) -> Any:
        """Run a function on a worker, as `Client.run` does."""
        return (await self._exchange({"op": "run", "function": pickle.dumps(function)}))["result"]

    async def request(self, content: Any, buffers: Sequence[Bytes] = ()) -> Message:
        """Send a message to a worker's `Session`, and return the reply. The first on a connection begins a session."""
        if not self._is_in_session:
            await self._exchange({"op": _OPERATION})
            self._is_in_session = True
        return _unpacked(await self._exchange(_packed(content, buffers)))

    async def _exchange(self, message: dict[str, Any]) -> Any:
        try:
            if self._comm is None:
                arguments = _connection_arguments(self._security, int(time.monotonic() / RELOAD_TLS))
                self._comm = await connect(self.address, timeout=CONNECT_TIMEOUT, **arguments)
            await self._comm.write(message, on_error="raise")
            reply = await self._comm.read()
            if reply is None or "exception_text" in reply:
                raise ConnectionError(reply["exception_text"] if reply else "it does not know the request")
        except BaseException as error:
            self.close()
            if isinstance(error, Exception) and not isinstance(error, OSError):
                raise ConnectionError(repr(error)) from error
            raise
        return reply

    def close(self) -> None:
        if self._comm is not None:
            with suppress(OSError):
                self._comm.abort()
        self._comm, self._is_in_session = None, False


class Session:
    """The worker's end of a connection."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm

    async def serve(self, answer: Callable[[Any, Sequence[Bytes]], Awaitable[Message]]) -> None:
        """Answer each request, until the connection closes. That also cancels an answer that is under way."""
        incoming = asyncio.create_task(self._comm.read())
        try:
            await self._comm.write({})
            while True:
                work = asyncio.ensure_future(answer(*_unpacked(await incoming)))
                # No request comes before the last is answered, so this read ends early only if the connection closes.
                incoming = asyncio.create_task(self._comm.read())
                await asyncio.wait([work, incoming], return_when=asyncio.FIRST_COMPLETED)
                if work.cancel():
                    await asyncio.wait([work])
                    return
                await self._comm.write(_packed(*work.result()), on_error="raise")
        except OSError:
            return
        finally:
            self.close()
            incoming.cancel()
            await asyncio.gather(incoming, return_exceptions=True)

    def close(self) -> None:
        with suppress(OSError):
            self._comm.abort()


def accept_sessions(worker: Any, serve: Callable[[Session], Awaitable[None]]) -> None:
    async def handle(comm: Any) -> None:
        await serve(Session(comm))

    worker.handlers[_OPERATION] = handle


def refuse_sessions(worker: Any) -> None:
    del worker.handlers[_OPERATION]


def is_paused(worker: Any) -> bool:
    return worker.status == Status.paused


def memory_limit(worker: Any) -> int | None:
    return worker.memory_manager.memory_limit


@lru_cache(maxsize=1)
def _connection_arguments(security: Security, period: int) -> dict[str, Any]:
    """Return what `connect` needs. Making a TLS context is slow, so one serves all connections of a period."""
    return security.get_connection_args("client")


def _packed(content: Any, buffers: Sequence[Bytes]) -> dict[str, Any]:
    """Build a Dask message. The buffers are joined, as Dask's overhead for each exceeds the cost of a small copy."""
    data = buffers[0] if len(buffers) == 1 else b"".join(buffers)
    lengths = list(map(len, buffers))
    return {"content": pickle.dumps(content), "data": to_serialize(np.frombuffer(data, "u1")), "lengths": lengths}


def _unpacked(message: dict[str, Any]) -> Message:
    bounds = pairwise(accumulate(message["lengths"], initial=0))
    return pickle.loads(message["content"]), [message["data"].data[start:end] for start, end in bounds]
