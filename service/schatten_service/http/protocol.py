"""uvicorn's HTTP/1.1, with two changes. This is the only module that uses uvicorn's private interfaces.

It declines an offer of another protocol, and still reads the request's body. curl --http2 and Java's HttpClient send
`Upgrade: h2c`. httptools takes all that follows such a head for the other protocol, and uvicorn would serve the request
with no body. A server may ignore the offer (RFC 9110, section 7.8), so the head is parsed again without it.

It answers a whole request even if what follows it is not HTTP. uvicorn would reply 400 at once, and yet serve the
request, so a client that tried again would count its batch twice.
"""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class Http11(HttpToolsProtocol):
    _ignores_input = False

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while not self._ignores_input:
            try:
                self.parser.feed_data(data)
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
        self._ignores_input = True
        if self.cycle and not (self.cycle.more_body or self.cycle.response_complete):
            self.cycle.keep_alive = False
        else:
            self.send_400_response("Invalid HTTP request received.")

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _renew_parser(self) -> None:
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's own has

    def _head_without_offer(self) -> bytes:
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
        return b"\r\n".join([start, *fields, b"", b""])
