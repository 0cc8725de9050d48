"""Network namespaces with no route to anywhere else. They need root and iproute2."""

import ctypes
import os
import shutil
from contextlib import contextmanager

from tests.support.processes import run

ARE_POSSIBLE = bool(shutil.which("ip") and shutil.which("unshare")) and not run("unshare", "--net", "true").returncode
_CLONE_NEWNET = 0x40000000


def _call(function, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), function)


@contextmanager
def _returning():
    former = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    try:
        yield
    finally:
        _call("setns", former, _CLONE_NEWNET)
        os.close(former)


class Network:
    def __enter__(self):
        with _returning():
            _call("unshare", _CLONE_NEWNET)
            self._descriptor = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.ip("link set lo up")
        return self

    def __exit__(self, *_):
        os.close(self._descriptor)

    @contextmanager
    def entered(self):
        """Move this thread here, and so every socket, thread and process that it makes."""
        with _returning():
            _call("setns", self._descriptor, _CLONE_NEWNET)
            yield

    def ip(self, words):
        with self.entered():
            run("ip", *words.split(), check=True)

    def cable_to(self, other, number):
        """Join two networks, and return this one's address on that cable."""
        self.ip(f"link add cable{number} type veth peer cable{number} netns /proc/{os.getpid()}/fd/{other._descriptor}")
        for end, network in enumerate((self, other), 1):
            network.ip(f"address add 192.0.2.{4 * number + end}/30 dev cable{number}")
            network.ip(f"link set cable{number} up")
        return f"192.0.2.{4 * number + 1}"

    @contextmanager
    def cut(self, number):
        """Drop every packet on a cable. The other end is told nothing."""
        self.ip(f"link set cable{number} down")
        try:
            yield
        finally:
            self.ip(f"link set cable{number} up")
