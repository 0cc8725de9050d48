"""A webhook that records the notices that it gets."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        self.server.attempts += 1
        self.server.may_answer.wait()
        self.server.heard += [body] * (status < 300)
        with suppress(ConnectionError):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b"ok")

    def log_message(self, *_):
        pass


@contextmanager
def webhook():
    """Yield a server with `url` for Apprise, the bodies that it has `heard`, and a `status` and `may_answer` to set."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.heard, server.attempts, server.status, server.may_answer = [], 0, 200, threading.Event()
        server.address = f"127.0.0.1:{server.server_port}"
        server.url = f"json://user:s3cret@{server.address}/t0ken"
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.may_answer.set()
            server.shutdown()
