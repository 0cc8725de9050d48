"""The client of a service."""

import hashlib
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import httpx

from schatten._http import Session
from schatten._queries import Queries
from sketches.answer import Answer
from sketches.errors import InvalidInput, TooLarge
from sketches.questions import Query
from sketches.spec import NAME_PATTERN, Spec

if TYPE_CHECKING:
    from schatten._edge import Edge
    from schatten._inputs import ReadAs
    from schatten._sketch import Sketch
    from sketches.batch import Batch
    from sketches.file import Detail
    from sketches.readers.options import Options

DEFAULT_URL = "http://127.0.0.1:8000"


class Post(NamedTuple):
    """A request that adds to a matrix."""

    route: str
    body: bytes
    params: dict[str, Any] | None = None
    shorter: Callable[[], bytes] | None = None
    """Makes a body with the same effect on the sketch, for a service that finds this one too large."""


class Sent(NamedTuple):
    accepted: int
    repeated: int
    """Of those, the updates that the service had already, under the same keys."""


class Client:
    """Talks to a service, retrying for up to `retry_for` seconds while it is busy or away. Nothing counts twice.

    `url`, `token` and `ca_file` default to SCHATTEN_URL, SCHATTEN_TOKEN and SCHATTEN_CA_FILE.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout: float = 180.0,
        retry_for: float = 60.0,
        ca_file: str | None = None,
    ) -> None:
        url = url or os.environ.get("SCHATTEN_URL") or DEFAULT_URL
        token, ca_file = token or os.environ.get("SCHATTEN_TOKEN"), ca_file or os.environ.get("SCHATTEN_CA_FILE")
        self._session = Session(url, token, timeout, retry_for, ca_file)

    def create(self, name: str, **spec: Any) -> "RemoteMatrix":
        """Creates a matrix, or finds one with this spec. The arguments are those of `Sketch`."""
        matrix = self.matrix(name)
        self._session.request("PUT", matrix._path, json=Spec(**spec).to_dict())
        return matrix

    def matrix(self, name: str) -> "RemoteMatrix":
        """A handle on a matrix that exists. It makes no request."""
        return RemoteMatrix(self._session, name)

    def matrices(self) -> list[dict[str, Any]]:
        return self._session.request("GET", "/v1/matrices").json()["matrices"]

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _RemoteQueries(Queries):
    def __init__(self, session: Session, name: str, minus: str | None = None) -> None:
        if not re.fullmatch(NAME_PATTERN, name):
            raise InvalidInput(f"{name!r} is not a matrix name: use up to 128 letters, digits, '.', '_' and '-'")
        self.name, self._session, self._minus, self._path = name, session, minus, f"/v1/matrices/{name}"

    def _answers(self, query: Query) -> list[Answer]:
        params = vars(query.question) | {"confidence": query.confidence, "method": query.method, "minus": self._minus}
        given = {name: str(value) for name, value in params.items() if value is not None}
        reply = self._session.request("GET", f"{self._path}/{query.question.route}", params=given).json()
        known = {field.name for field in fields(Answer)}  # a later service may say more
        return [Answer(**{k: v for k, v in one.items() if k in known}) for one in reply.get("values", [reply])]


class RemoteMatrix(_RemoteQueries):
    """A matrix in a service, from `Client.create` or `Client.matrix`. It has the query methods of a `Sketch`."""

    def info(self) -> dict[str, Any]:
        """The spec's fields, with `name`, `version`, `updates` and `bytes`."""
        return self._session.request("GET", self._path).json()

    @cached_property
    def _spec(self) -> Spec:
        info = self.info()
        return Spec(**{field.name: info[field.name] for field in fields(Spec)})

    @property
    def spec(self) -> dict[str, Any]:
        """The arguments that make a `Sketch` which adds up with this matrix."""
        return self._spec.to_dict()

    def update(
        self, rows: Any, cols: Any = None, deltas: Any = None, *, key: str | None = None, **read_as: "Unpack[ReadAs]"
    ) -> int:
        """As `Sketch.update`. Returns the number of updates. All are checked before the first is sent.

        With a `key`, a call that was interrupted can be made again, and sends only what is missing.
        """
        from schatten._inputs import batches_of

        return self._send_checked(rows, lambda source, options: batches_of(source, cols, deltas, options), read_as, key)

    def append_rows(self, rows: Any, sign: int = 1, *, key: str | None = None, **read_as: "Unpack[ReadAs]") -> int:
        """As `Sketch.append_rows`. Returns the number of rows."""
        from schatten._inputs import rows_of

        return self._send_checked(rows, lambda source, options: rows_of(source, sign, options), read_as, key)

    def _send_checked(
        self, source: Any, read: "Callable[[Any, Options], Iterable[Batch]]", read_as: "ReadAs", key: str | None
    ) -> int:
        from schatten._inputs import afresh, options_of, report, rereadable
        from schatten._wire import posts_of

        options = options_of(self._spec, read_as)
        with rereadable(source) as again:
            for _ in read(again(), options):
                pass
            report(options.account)
            return self._send(posts_of(read(again(), afresh(options))), key).accepted

    def _send(self, posts: Iterator[Post], key: str | None) -> Sent:
        prefix = uuid.uuid4().hex if key is None else hashlib.sha256(key.encode(errors="replace")).hexdigest()[:32]
        accepted = repeated = 0
        for number, post in enumerate(posts):
            response = self._post(post, f"{prefix}-{number}")
            accepted += (count := response.json()["accepted"])
            repeated += count * ("idempotent-replayed" in response.headers)
        return Sent(accepted, repeated)

    def _post(self, post: Post, key: str) -> httpx.Response:
        headers = {"Idempotency-Key": key, "Content-Type": "application/octet-stream"}
        try:
            path = f"{self._path}/{post.route}"
            return self._session.request("POST", path, content=post.body, params=post.params, headers=headers)
        except TooLarge:
            if post.shorter is None:
                raise
            return self._post(Post(post.route, post.shorter(), post.params), key)

    def merge(self, sketch: "Sketch", *, key: str | None = None) -> int:
        """Adds a sketch with an equal spec, as one batch. Returns the number of updates in it."""
        from schatten._wire import sketch_post

        return self._send(iter([sketch_post(sketch._state)]), key).accepted

    def export(self, detail: "Detail" = "entries") -> "Sketch":
        """The matrix as it is now. `detail` is as in `Sketch.to_bytes`."""
        from schatten._sketch import Sketch

        reply = self._session.request("GET", f"{self._path}/sketch", params={"detail": detail})
        return Sketch.from_bytes(reply.content)

    def edge(self, every: float = 10.0) -> "Edge":
        """A context in which updates are sketched here, and the sketch is posted every so many seconds."""
        from schatten._edge import Edge

        return Edge(self, every)

    def copy(self, name: str) -> "RemoteMatrix":
        """A new matrix that starts as this one is now."""
        copy = RemoteMatrix(self._session, name)
        self._session.request(
            "PUT", copy._path, json={"copy_of": self.name}, headers={"Idempotency-Key": uuid.uuid4().hex}
        )
        return copy

    def minus(self, other: "RemoteMatrix | str") -> Queries:
        """The query methods, for this matrix minus another with an equal spec."""
        return _RemoteQueries(self._session, self.name, other if isinstance(other, str) else other.name)

    def delete(self) -> None:
        self._session.request("DELETE", self._path)

    def __repr__(self) -> str:
        return f"<RemoteMatrix {self.name} at {self._session.url}>"
