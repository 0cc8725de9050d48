"""A child process for work that cannot be trusted to end. Unlike a thread, it can be killed and its memory watched.

It is started when it is first needed, runs at a low priority, and ends when it has been idle for a while or when its
parent does.
"""

import math
import os
import pickle
import selectors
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
from schatten_sketches.errors import SchattenError

IDLE = 120.0  # seconds
CHECK = 0.02  # seconds between two checks of its memory and time
NICENESS = 5

_LENGTH = struct.Struct("<Q")
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

Result = TypeVar("Result")


class ChildProcess:
    """Runs one call at a time. Any thread may kill it."""

    def __init__(self, threads: int) -> None:
        self._threads, self._lock = threads, threading.RLock()
        self._child: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._idle_timer: threading.Timer | None = None
        self.memo: object = None
        """A note by the caller on what the process keeps from earlier calls. It is cleared when the process ends."""

    def is_running(self) -> bool:
        with self._lock:
            if self._child and self._child[0].poll() is not None:
                self.kill()
            return self._child is not None

    def start(self) -> tuple[int, socket.socket]:
        """Start the process unless it runs, and keep it until the next call ends. Return its id and its socket."""
        with self._lock:
            self._stop_idle_timer()
            if not (self.is_running() and self._child):
                self._child = self._spawned()
            return self._child[0].pid, self._child[1]

    def call(
        self,
        function: Callable[[Sequence[Bytes]], Result],
        buffers: Sequence[Bytes],
        memory: int,
        seconds: float = math.inf,
        started: tuple[int, socket.socket] | None = None,
    ) -> Result:
        """Return `function(buffers)`. `started` is what `start` returned, if the caller has called it.

        Past the bytes of `memory`, or the `seconds` of processor time, the process is killed and `MemoryError` or
        `TimeoutError` is raised. Any other `OSError` means that the process failed or was killed.
        """
        pid, channel = started or self.start()
        try:
            with channel.dup() as own:  # `kill` closes the original, perhaps on another thread
                request = pickle.dumps((function, list(map(len, buffers))))
                for data in (_LENGTH.pack(len(request)), request, *buffers):
                    own.sendall(data)
                _wait_for_reply(own, pid, memory, seconds)
                reply = pickle.loads(_received(own, *_LENGTH.unpack(_received(own, _LENGTH.size))))
        except BaseException:
            self.kill()
            raise
        with self._lock:
            self._idle_timer = threading.Timer(IDLE, self._end_if_idle)
            self._idle_timer.daemon = True
            self._idle_timer.start()
        if isinstance(reply, Exception):
            raise reply
        return reply

    def kill(self) -> None:
        with self._lock:
            self._stop_idle_timer()
            running, self._child, self.memo = self._child, None, None
            if running:
                with running[0], running[1]:
                    running[0].kill()

    def _stop_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = None

    def _end_if_idle(self) -> None:
        with self._lock:
            if self._idle_timer is threading.current_thread():
                self.kill()

    def _spawned(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        """`subprocess` does not copy this process as a fork would, nor import its main module as a spawn would."""
        ours, theirs = socket.socketpair()
        environment = os.environ | dict.fromkeys(_BLAS_THREADS, str(self._threads))
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, pass_fds=[theirs.fileno()]), ours


def _wait_for_reply(channel: socket.socket, pid: int, memory: int, seconds: float) -> None:
    """Processor time is counted, and not the clock's, so that a busy machine fails no call."""
    with selectors.DefaultSelector() as selector:
        selector.register(channel, selectors.EVENT_READ)
        try:
            child = psutil.Process(pid)
            deadline = sum(child.cpu_times()[:2]) + seconds
            while not selector.select(CHECK):
                if child.memory_info().rss > memory:
                    raise MemoryError
                if sum(child.cpu_times()[:2]) > deadline:
                    raise TimeoutError
        except psutil.Error:
            raise ConnectionError("it has ended") from None


def _received(channel: socket.socket, length: int) -> bytearray:
    data = bytearray()
    while len(data) < length:
        piece = channel.recv(min(length - len(data), 1 << 20))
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
            reply: Any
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
