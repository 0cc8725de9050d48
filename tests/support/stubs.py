"""An HTTP server whose replies a test writes itself."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def stub_server(**methods):
    """Yield the address of a server. Each keyword is an HTTP method, with a function that answers a request."""
    members = {f"do_{method}": answer for method, answer in methods.items()} | {"log_message": lambda *_: None}
    with ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (BaseHTTPRequestHandler,), members)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def body_of(request):
    return request.rfile.read(int(request.headers.get("Content-Length", 0)))


def reply(request, status, body=b"", headers=None):
    request.send_response(status)
    for name, value in (headers or {}).items():
        request.send_header(name, value)
    request.end_headers()
    request.wfile.write(body)
