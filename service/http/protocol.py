"""uvicorn's HTTP/1.1, with two changes.

It declines an offer of another protocol, and still reads the request's body. curl --http2 and Java's HttpClient send
`Upgrade: h2c`. httptools takes all that follows such a head for the other protocol, and uvicorn would serve the request
with no body. A server may ignore the offer (RFC 9110, section 7.8), so the head is parsed again without it.

And it hands the pieces of a body to the function under `SINK` in the request's state, if there is one and it says
that it has taken them. The way through ASGI copies each piece twice more, and stops the socket until a task has run.
"""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

SINK = "body_sink"


class Http11(HttpToolsProtocol):
    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":  # an upgrade whatever its headers say
                    break
                data = self._head_without_offer() + data[offer.args[0] :]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own has
            except httptools.HttpParserError:
                break
        self.send_400_response("Invalid HTTP request received.")

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        sink = self.scope["state"].get(SINK)
        if not sink or self.cycle.body or not sink(body):  # what came before it goes first
            super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _head_without_offer(self) -> bytes:
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
        return b"\r\n".join([start, *fields, b"", b""])
