"""A standby's routes: each request goes to the leader as it came, with its token, and the reply comes back."""

import ssl
from collections.abc import AsyncIterator
from contextlib import suppress

import httpx
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from schatten_service.http.bodies import SMALL, Upload
from schatten_service.http.budget import Budget
from schatten_service.http.front import MEANT_FOR, interruption
from schatten_service.http.problems import problem
from schatten_service.http.routes.long_work import while_connected
from schatten_service.settings import Settings
from schatten_service.store.election import Leader
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput, SchattenError, Unavailable

CONNECT_TIMEOUT = 2.0  # seconds
PIECE = 1 << 20  # bytes of a body that are sent at a time
_OF_ONE_HOP = {b"connection", b"keep-alive", b"transfer-encoding", b"te", b"upgrade", b"expect", b"date"}


class Forwarding:
    def __init__(self, settings: Settings) -> None:
        self._limit, self._budget = settings.max_body, Budget(2 * settings.max_body, settings.patience)
        trusted = ssl.create_default_context()
        if settings.tls_cert:  # the coordinators may share one certificate, whoever has signed it
            trusted.load_verify_locations(settings.tls_cert)
            trusted.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=32)
        self._transport = httpx.AsyncHTTPTransport(verify=trusted, limits=limits)

    def to(self, leader: Leader) -> ASGIApp:
        async def forward(scope: Scope, receive: Receive, send: Send) -> None:
            request = Request(scope, receive)
            limit = self._limit if scope["path"].startswith("/v1") else SMALL  # the others need no token
            try:
                async with Upload(request, limit, self._budget) as body:
                    reply = await while_connected(request, self._reply(leader, scope, body))
            except (SchattenError, ClientDisconnect) as error:
                await problem(error)(scope, receive, send)
                return
            try:
                with suppress(httpx.TransportError):  # the server then closes the connection, which tells the client
                    await _passed_on(reply)(scope, receive, send)
            finally:
                await reply.aclose()

        return forward

    async def _reply(self, leader: Leader, scope: Scope, body: Bytes) -> httpx.Response:
        async def pieces() -> AsyncIterator[bytes]:
            for start in range(0, len(body), PIECE):
                yield bytes(body[start : start + PIECE])

        headers = [field for field in scope["headers"] if field[0] not in (*_OF_ONE_HOP, b"content-length")]
        headers += [(b"content-length", b"%d" % len(body)), (MEANT_FOR, leader.holder.encode())]
        target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
        extensions = {"target": target, "timeout": {"connect": CONNECT_TIMEOUT}}
        request = httpx.Request(scope["method"], leader.url, headers=headers, content=pieces(), extensions=extensions)
        try:
            return await self._transport.handle_async_request(request)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            cause = str(error) or "no answer in time"
            raise Unavailable(f"the leader at {leader.url} cannot be reached ({cause}): try again shortly") from None
        except httpx.LocalProtocolError:
            raise InvalidInput("the request's path or one of its headers is not valid HTTP") from None
        except httpx.TransportError as error:
            raise interruption(scope, str(error) or "it hung up") from None

    async def aclose(self) -> None:
        await self._transport.aclose()


def _passed_on(reply: httpx.Response) -> Response:
    response = StreamingResponse(reply.aiter_raw(), reply.status_code)
    response.raw_headers = [
        (name.lower(), value) for name, value in reply.headers.raw if name.lower() not in _OF_ONE_HOP
    ]
    return response
