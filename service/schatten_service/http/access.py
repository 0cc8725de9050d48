"""What the bearer of each token may do."""

import hashlib
import hmac
import re
from typing import Literal

from schatten_service.settings import Settings

Role = Literal["all", "read", "write"]
ROLE = "role"  # its name in a request's state

_MATRIX = "/v1/matrices/[^/]+"
RULES: list[tuple[str, str, set[Role]]] = [
    ("GET", "/v1/backup.*", set()),
    ("GET", _MATRIX, {"read", "write"}),
    ("GET", f"{_MATRIX}/sources(/.*)?", {"read", "write"}),
    ("GET", "/v1/.*", {"read"}),
    ("POST", f"{_MATRIX}/(updates|rows|sketch|sources/.*)", {"write"}),
]
"""A method, a path, and who may use them besides `all`. The first match decides. With none, only `all` may."""
_COMPILED = [(method, re.compile(path, re.DOTALL), roles) for method, path, roles in RULES]

REFUSALS: dict[Role, str] = {
    "read": "the read token may only GET, and not the backup: this needs SCHATTEN_TOKEN",
    "write": "the write token may only add batches and reports to a matrix that exists, and read its spec and sources",
}


def may(role: Role, method: str, path: str) -> bool:
    matching = (roles for own, pattern, roles in _COMPILED if own == method and pattern.fullmatch(path))
    return role == "all" or role in next(matching, ())


class Tokens:
    def __init__(self, settings: Settings) -> None:
        given = {"all": settings.token, "read": settings.read_token, "write": settings.write_token}
        self._digests = [(role, _digest(token.get_secret_value().encode())) for role, token in given.items() if token]

    def __bool__(self) -> bool:
        return bool(self._digests)

    def role_of(self, authorization: bytes) -> Role | None:
        """Return the role for an Authorization header, or None if it has no valid bearer token.

        Every digest is compared in full, so the timing reveals nothing about a token, not even its length.
        """
        scheme, _, token = authorization.partition(b" ")
        digest = _digest(token)
        roles = [role for role, known in self._digests if hmac.compare_digest(digest, known)]
        return roles[0] if roles and scheme.lower() == b"bearer" else None  # type: ignore[return-value]


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token.strip()).digest()
