"""Checks each request's Host header and bearer token, and the Origin header of a write."""

import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Receive, Scope, Send

from schatten_service.http import access
from schatten_service.http.problems import problem
from schatten_service.settings import Settings
from schatten_sketches.errors import Forbidden, SchattenError, Unauthorized
from schatten_sketches.machine import is_loopback

PROBES = ("/healthz", "/readyz")


class Guard:
    """Middleware that refuses requests which fail those checks.

    A web site can point its own name at this service's address (DNS rebinding), and only the Host header then tells
    its pages from ours. Such a page has no token, so with tokens the header is checked only if names are listed.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._tokens = access.Tokens(settings)
        self._origins = {origin.rstrip("/") for origin in _listed(settings.origins)}
        self._hosts = set(map(_name_in, _listed(settings.hosts) | self._origins | {settings.host}))
        self._checks_host = not self._tokens or bool(_listed(settings.hosts))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (problem(refusal) if refusal else self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> SchattenError | None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if self._checks_host and host and scope["path"] not in PROBES and not self._known(_name_in(host)):
            return Forbidden(f"this service is not known as {host[:100]!a}: list the name in SCHATTEN_HOSTS")
        if self._tokens and scope["path"].startswith("/v1"):
            role = self._tokens.role_of(headers.get(b"authorization", b""))
            if not role:
                return Unauthorized("the token is missing or wrong: send Authorization: Bearer <SCHATTEN_TOKEN>")
            if not access.may(role, scope["method"], scope["path"]):
                return Forbidden(access.REFUSALS[role])
            scope["state"][access.ROLE] = role
        if b"origin" in headers and scope["method"] not in ("GET", "HEAD", "OPTIONS"):
            origin = headers[b"origin"].decode("latin-1").lower()
            if origin not in self._origins and not (host and origin.partition("://")[2] == host):
                return Forbidden("a page of another site may not write here: list its origin in SCHATTEN_ORIGINS")
        return None

    def _known(self, name: str) -> bool:
        return bool(name) and (name in self._hosts or _is_safe_from_rebinding(name))


def _listed(setting: str) -> set[str]:
    return set(setting.lower().replace(",", " ").split())


@lru_cache(maxsize=64)
def _name_in(address: str) -> str:
    """Return the host alone, of a URL or of host:port. Empty if there is none."""
    try:
        return (urlsplit(address if "://" in address else f"//{address}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


@lru_cache(maxsize=64)
def _is_safe_from_rebinding(name: str) -> bool:
    """Return whether a name is an IP address or localhost, which no site's DNS can redirect."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return is_loopback(name)
    return True
