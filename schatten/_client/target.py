"""The low-level handle on a matrix in a service, which all senders share."""

import hashlib
import math
import re
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import httpx

from schatten._client.http import Session
from schatten_readers.read_as import merged
from schatten_sketches.errors import InvalidInput, TooLarge, shown
from schatten_sketches.findings.finding import NO_NAMES, ColumnNames
from schatten_sketches.spec import NAME_PATTERN, Spec

STALE_AFTER = 5.0  # seconds after which a sender fetches the matrix's reading options again


class Post(NamedTuple):
    """A request that adds to a matrix."""

    route: str
    body: bytes
    params: dict[str, Any] | None = None
    shorter: Callable[[], bytes] | None = None
    """Makes a body with the same effect on the sketch, for a service that finds this one too large."""
    column_names: ColumnNames = NO_NAMES
    """Those of the file that it was read from, for the sentences of findings."""


class Sent(NamedTuple):
    accepted: int
    repeated: int
    """How many of the accepted updates the service already had."""
    note: str = ""
    """The last note that the service gave on a batch with updates."""


class Target:
    def __init__(self, session: Session, name: str) -> None:
        if not re.fullmatch(NAME_PATTERN, name):
            raise InvalidInput(f"{name!r} is not a matrix name: use up to 128 letters, digits, '.', '_' and '-'")
        self.session, self.name, self.path = session, name, f"/v1/matrices/{name}"
        self._fetched = -math.inf

    def get(self, route: str, params: dict[str, Any]) -> httpx.Response:
        given = {name: str(value) for name, value in params.items() if value is not None}
        return self.session.request("GET", f"{self.path}/{route}", params=given)

    def info(self) -> dict[str, Any]:
        return self.described("GET")

    def described(self, method: str, **request: Any) -> dict[str, Any]:
        """Make a request whose reply is the matrix's description. Cache that, and return it."""
        self.description, self._fetched = self.session.request(method, self.path, **request).json(), time.monotonic()
        return dict(self.description)

    @cached_property
    def description(self) -> dict[str, Any]:
        """Return the matrix's description as it was last fetched."""
        return self.info()

    @property
    def spec(self) -> Spec:
        return Spec(**{field.name: self.description[field.name] for field in fields(Spec)})

    def sources(self, with_state: bool = False) -> list[dict[str, Any]]:
        return self.get("sources", {"state": with_state or None}).json()["sources"]

    def source(self, source: str) -> dict[str, Any]:
        return self.session.request("GET", self.source_path(source), params={"state": "true"}).json()

    def report(self, source: str, fields: dict[str, Any]) -> None:
        """Change a source, and add nothing. The service takes a repetition of the last change for a success."""
        self.session.request("POST", self.source_path(source), json=fields)

    def source_path(self, source: str) -> str:
        """Return a source's URL path. Dots are escaped too, or a name such as a/../b would resolve to another path."""
        if not isinstance(source, str) or not source or not source.isprintable():
            raise InvalidInput(f"a source's name is printable text, unlike {shown(source)}")
        return f"{self.path}/sources/{quote(source, safe='').replace('.', '%2E')}"

    def reading(self, given: Mapping[str, Any]) -> Any:
        """Return the given reading options, with the matrix's stored ones as defaults."""
        if time.monotonic() > self._fetched + STALE_AFTER:
            self.info()
        return merged(self.description.get("reading") or {}, given)

    def send(self, posts: Iterable[Post], key: str | None) -> Sent:
        prefix = uuid.uuid4().hex if key is None else hashlib.sha256(key.encode(errors="replace")).hexdigest()[:32]
        accepted, repeated, note = 0, 0, ""
        for number, post in enumerate(posts):
            response = self._post(post, f"{prefix}-{number}")
            reply = response.json()
            accepted += reply["accepted"]
            repeated += reply["accepted"] * ("idempotent-replayed" in response.headers)
            note = reply.get("note", note) if reply["accepted"] else note
        return Sent(accepted, repeated, note)

    def advance(self, source: str, start: str, end: str, post: Post) -> Sent:
        """Send a batch that counts only if a source is at `start`, and moves it to `end`."""
        params = (post.params or {}) | {"source": source, "from": start, "to": end}
        return self.send([post._replace(params=params)], key=None)

    def empty_post(self) -> Post:
        return Post("rows", b'{"rows": []}') if self.spec.traits.takes_rows else Post("updates", b"[]")

    def _post(self, post: Post, key: str) -> httpx.Response:
        # The matrix's reading options were applied on this side, and do not describe the encoded body.
        headers = {"Idempotency-Key": key, "Content-Type": "application/octet-stream", "Schatten-Reading": "none"}
        if post.column_names != NO_NAMES:
            headers["Schatten-Columns"] = urlencode(
                {role: name or "" for role, name in post.column_names._asdict().items()}
            )
        try:
            path = f"{self.path}/{post.route}"
            return self.session.request("POST", path, content=post.body, params=post.params, headers=headers)
        except TooLarge:
            if post.shorter is None:
                raise
            return self._post(post._replace(body=post.shorter(), shorter=None), key)
