"""A webhook that records the notices that it gets."""

import json
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from tests.support.stubs import body_of, reply, stub_server


@contextmanager
def webhook():
    """Yield a server with `url` for Apprise, the bodies that it has `heard`, and a `status` and `may_answer` to set."""
    server = SimpleNamespace(heard=[], attempts=0, status=200, may_answer=threading.Event())

    def record(request):
        body, status = json.loads(body_of(request)), server.status
        server.attempts += 1
        server.may_answer.wait()
        server.heard += [body] * (status < 300)
        with suppress(ConnectionError):
            reply(request, status, b"ok")

    server.may_answer.set()
    with stub_server(POST=record) as server.address:
        server.url = f"json://user:s3cret@{server.address}/t0ken"
        try:
            yield server
        finally:
            server.may_answer.set()
