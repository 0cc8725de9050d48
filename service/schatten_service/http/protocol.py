"""uvicorn's HTTP/1.1, with three changes.

It declines an offer of another protocol, and still reads the request's body. curl --http2 and Java's HttpClient send
`Upgrade: h2c`. httptools takes all that follows such a head for the other protocol, and uvicorn would serve the request
with no body. A server may ignore the offer (RFC 9110, section 7.8), so the head is parsed again without it.

It answers a whole request even if what follows it is not HTTP. uvicorn would reply 400 at once, and yet serve the
request, so a client that tried again would count its batch twice.

And it has the socket fill the buffer of the `Sink` in the request's state, if there is one. The way through the parser
and ASGI copies each piece four times, and stops the socket until a task has run.
"""

import asyncio
from typing import Any, Protocol

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

SINK = "body_sink"
SPARE = 1 << 16  # bytes that are read at a time while the sink has no room


class Sink(Protocol):
    declared: int | None

    def room(self) -> memoryview | None:
        """Return the place for the next bytes of the body, unless they must wait."""

    def filled(self, count: int) -> None: ...


class Http11(HttpToolsProtocol):
    _is_deaf = False

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while not self._is_deaf:
            try:
                self.parser.feed_data(data)
                self._go_direct()
                return
            except httptools.HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":  # an upgrade whatever its headers say
                    self._refuse_the_rest()
                else:
                    data = self._head_without_offer() + data[offer.args[0] :]
                    self._renew_parser()
            except httptools.HttpParserError:
                self._refuse_the_rest()

    def _refuse_the_rest(self) -> None:
        self._is_deaf = True
        if self.cycle and not (self.cycle.more_body or self.cycle.response_complete):
            self.cycle.keep_alive = False
        else:
            self.send_400_response("Invalid HTTP request received.")

    def on_headers_complete(self) -> None:
        self._parsed = 0
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._parsed += len(body)
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _go_direct(self) -> None:
        """Take the rest of a body of known length past the parser."""
        sink: Sink | None = self.scope and self.scope["state"].get(SINK)
        if sink and sink.declared and sink.declared > self._parsed and self.scheme == "http":
            self.transport.set_protocol(_RestOfBody(self, sink.declared - self._parsed))

    def room(self) -> tuple[Sink, memoryview] | None:
        sink = self.scope["state"].get(SINK)
        room = sink.room() if sink and not self.cycle.body else None  # what came before goes first
        return (sink, room) if sink and room else None

    def end_body(self) -> None:
        self.on_message_complete()
        self._renew_parser()  # the old one still waits for the bytes that it never saw
        self.transport.set_protocol(self)

    def _renew_parser(self) -> None:
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own has

    def _head_without_offer(self) -> bytes:
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
        return b"\r\n".join([start, *fields, b"", b""])


class _RestOfBody(asyncio.BufferedProtocol):
    """Stands in for the connection's protocol until a body has come. It never reads past the body's end."""

    def __init__(self, http: Http11, left: int) -> None:
        self._http, self._left, self._spare = http, left, bytearray()
        self._sink: Sink | None = None

    def get_buffer(self, _: int) -> Any:
        if found := self._http.room():
            self._sink, room = found
            return room[: self._left]
        self._sink, self._spare = None, bytearray(min(SPARE, self._left))
        return self._spare

    def buffer_updated(self, count: int) -> None:
        self._http._unset_keepalive_if_required()
        if self._sink:
            self._sink.filled(count)
        else:
            self._http.on_body(bytes(self._spare[:count]))
        self._left -= count
        if not self._left:
            self._http.end_body()

    def connection_lost(self, error: Exception | None) -> None:
        self._http.connection_lost(error)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()
