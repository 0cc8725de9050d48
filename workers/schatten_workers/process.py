"""A process for expensive work. Unlike a thread, it can be killed at once, and its memory can be watched.

It is started when it is first needed, runs at a low priority, and ends when it has been idle for a while or when its
parent does.
"""

import asyncio
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import psutil

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError, Unanswerable, Unavailable
from schatten_sketches.spec import Spec
from schatten_sketches.state import state_bytes

IDLE = 120.0  # seconds
MEMORY_CHECK = 0.1  # seconds between two checks of its memory
BUDGET, BUDGET_PER_BYTE = 1 << 30, 16  # bytes of memory: for any work, and for each byte of its state or sketch
NICENESS = 5

_LENGTH = struct.Struct("<Q")
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

Result = TypeVar("Result")


def memory_budget_for(spec: Spec, size: int) -> int:
    """Return the bytes of memory that a question on a state of this size may take."""
    return BUDGET + BUDGET_PER_BYTE * max(size, state_bytes(spec))


class KillableProcess:
    """A child process that runs one call at a time."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._child: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket
        self._idle_timer: asyncio.TimerHandle | None = None
        self.memo: object = None
        """A note by the caller on what the process keeps from earlier calls. It is cleared when the process ends."""

    def is_running(self) -> bool:
        if self._child and self._child.poll() is not None:
            self.kill()
        return self._child is not None

    async def call(self, function: Callable[[Sequence[Bytes]], Result], states: Sequence[Bytes], budget: int) -> Result:
        """Return `function(states)`. The process is ended if the call is cancelled, or takes over `budget` bytes."""
        if self._idle_timer:
            self._idle_timer.cancel()
        exchange = None
        try:
            child = self._child if self.is_running() and self._child else self._start()
            exchange = asyncio.create_task(self._exchange(function, states))
            while not (await asyncio.wait([exchange], timeout=MEMORY_CHECK))[0]:
                if psutil.Process(child.pid).memory_info().rss > budget:
                    raise Unanswerable(f"the answer would take more than {budget:,} bytes of memory")
            reply = exchange.result()
        except BaseException as error:
            if exchange:
                exchange.cancel()
                await asyncio.gather(exchange, return_exceptions=True)
            self.kill()
            if isinstance(error, OSError | psutil.Error):
                raise Unavailable(f"the process for expensive queries failed ({error}): try again shortly") from error
            raise
        self._idle_timer = asyncio.get_running_loop().call_later(IDLE, self.kill)
        if isinstance(reply, Exception):
            raise reply
        return reply

    def kill(self) -> None:
        child, self._child, self.memo = self._child, None, None
        if child:
            with child, self._socket:
                child.kill()

    def _start(self) -> subprocess.Popen[bytes]:
        """Start the child process.

        `subprocess` does not copy this process as a fork would, nor import its main module as a spawn would.
        """
        ours, theirs = socket.socketpair()
        environment = os.environ | dict.fromkeys(_BLAS_THREADS, str(self._threads))
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, pass_fds=[theirs.fileno()])
        ours.setblocking(False)
        self._socket = ours
        return self._child

    async def _exchange(self, function: Callable[[Sequence[Bytes]], Any], states: Sequence[Bytes]) -> Any:
        request = pickle.dumps((function, list(map(len, states))))
        for data in (_LENGTH.pack(len(request)), request, *states):
            await asyncio.get_running_loop().sock_sendall(self._socket, data)
        (length,) = _LENGTH.unpack(await self._received(_LENGTH.size))
        return pickle.loads(await self._received(length))

    async def _received(self, length: int) -> bytearray:
        data = bytearray()
        while len(data) < length:
            piece = await asyncio.get_running_loop().sock_recv(self._socket, min(length - len(data), 1 << 20))
            if not piece:
                raise ConnectionError("it has ended")
            data += piece
        return data


def _serve(descriptor: int) -> None:
    """Answer calls. This is what the process runs."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent decides what ends
    os.nice(NICENESS)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(ConnectionError), socket.socket(fileno=descriptor) as parent, parent.makefile("rb") as requests:
        while head := requests.read(_LENGTH.size):
            function, lengths = pickle.loads(requests.read(*_LENGTH.unpack(head)))
            try:
                reply = function([requests.read(length) for length in lengths])
            except SchattenError as error:
                reply = error
            except Exception as error:
                sys.excepthook(type(error), error, error.__traceback__)
                reply = RuntimeError(repr(error))
            data = pickle.dumps(reply)
            parent.sendall(_LENGTH.pack(len(data)) + data)


def _end_with_parent() -> None:
    """Exit when the parent does. Nothing is ever written to standard input, so the read returns only then."""
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
