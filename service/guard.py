"""Who may come in: the bearer token, and the origin of a write."""

import hmac
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Receive, Scope, Send

from service.problems import problem
from service.settings import Settings, is_loopback
from sketches.errors import Forbidden, SchattenError, Unauthorized


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._token = settings.token.get_secret_value().encode() if settings.token else None
        self._origins = {origin.strip().rstrip("/").lower() for origin in settings.origins.split(",")} - {""}
        self._local = is_loopback(settings.host) and not self._token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (problem(refusal) if refusal else self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> SchattenError | None:
        headers = dict(scope["headers"])
        if self._token and scope["path"].startswith("/v1"):
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if not hmac.compare_digest(token.strip(), self._token) or scheme.lower() != b"bearer":
                return Unauthorized("the token is missing or wrong: send Authorization: Bearer <SCHATTEN_TOKEN>")
        if b"origin" in headers and scope["method"] not in ("GET", "HEAD", "OPTIONS"):
            origin, host = (headers.get(name, b"").decode("latin-1").lower() for name in (b"origin", b"host"))
            if origin not in self._origins and not self._same_site(origin, host):
                return Forbidden("a page of another site may not write here: list its origin in SCHATTEN_ORIGINS")
        return None

    def _same_site(self, origin: str, host: str) -> bool:
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        # A site can point its own name at 127.0.0.1, and would then match the Host that its pages send.
        return bool(host) and parts.netloc == host and (not self._local or is_loopback(parts.hostname or ""))
