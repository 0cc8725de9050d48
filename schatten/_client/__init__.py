"""The client of a service."""

import json
import logging
import os
import uuid
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

from schatten._client.http import Session
from schatten._client.target import Target
from schatten._client.views import View, range_params
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.settings import FindingType, MatrixSettings
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import duration_of, time_of, written

if TYPE_CHECKING:
    from schatten._client.edge import Edge
    from schatten._sketch import Sketch

DEFAULT_URL = "http://127.0.0.1:8000"
SETTINGS = ("reading", *MatrixSettings.checks())

logger = logging.getLogger("schatten")


def _as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn durations and numpy's numbers into what JSON can hold. The service checks the values."""

    def plain(value: Any) -> Any:
        if isinstance(value, timedelta) or type(value).__name__ == "timedelta64":
            return duration_of("lateness", value) if value else 0
        if isinstance(value, datetime) or type(value).__name__ == "datetime64":
            return written(time_of(value))
        if isinstance(value, RemoteMatrix):
            return value.name
        if not hasattr(value, "tolist"):
            raise InvalidInput(f"a setting cannot hold {shown(value)}")
        return value.tolist()

    try:
        return json.loads(json.dumps(settings, default=plain, allow_nan=False))
    except ValueError as error:
        raise InvalidInput(f"a setting cannot be sent: {error}") from None


class Client:
    """Talks to a service, retrying for up to `retry_for` seconds while it is busy or unreachable.

    A retried request never counts twice.

    `url`, `token` and `ca_file` default to SCHATTEN_URL, SCHATTEN_TOKEN and SCHATTEN_CA_FILE.

    >>> with Client() as client:
    ...     calls = client.create("calls", keys="text")
    ...     calls.update([("web", "db", 30), ("web", "cache", 40)])
    ...     print(calls.schatten(2))
    ...     calls.delete()
    2
    50 (exact)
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

    def create(self, name: str, *, window: Any = None, keep: int | None = None, **fields: Any) -> "RemoteMatrix":
        """Create a matrix, or find one with this spec. The spec's arguments are those of `Sketch`.

        With `window`, a duration such as "30m", it also holds the sums of the newest `keep` windows of that length.
        It also takes the settings of `RemoteMatrix.configure`.
        """
        matrix = self.matrix(name)
        settings = _as_json({"keep": keep} | {one: fields.pop(one) for one in SETTINGS if one in fields})
        beside = {"window": None if window is None else duration_of("window", window)} | settings
        fields = {field: value for field, value in fields.items() if value is not None}
        body = {field: value for field, value in Spec(**fields).to_dict().items() if field in fields}
        body |= {field: value for field, value in beside.items() if value is not None}
        self._session.request("PUT", matrix._target.path, json=body)
        return matrix

    def matrix(self, name: str) -> "RemoteMatrix":
        """Return a handle on a matrix that exists. It makes no request."""
        return RemoteMatrix(Target(self._session, name))

    def matrices(self) -> list[dict[str, Any]]:
        return self._session.request("GET", "/v1/matrices").json()["matrices"]

    def findings(
        self,
        matrix: str | None = None,
        *,
        type: FindingType | None = None,
        start: Any = None,
        end: Any = None,
        last: Any = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """Return the findings of one matrix or of all, the newest window first: 100 of them, unless `limit` says."""
        return self._judged(
            "findings", {"matrix": matrix, "type": type, "limit": limit}, start=start, end=end, last=last
        )

    def incidents(
        self,
        matrix: str | None = None,
        *,
        state: str | None = None,
        start: Any = None,
        end: Any = None,
        last: Any = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """Return the incidents of one matrix or of all, the newest first: 100 of them, unless `limit` says."""
        return self._judged(
            "incidents", {"matrix": matrix, "state": state, "limit": limit}, start=start, end=end, last=last
        )

    def _judged(self, route: str, given: dict[str, Any], **during: Any) -> list[dict[str, Any]]:
        params = {name: str(value) for name, value in (given | range_params(**during)).items() if value is not None}
        reply = self._session.request("GET", f"/v1/{route}", params=params).json()
        pending = ", ".join(reply.get("pending", ()))
        if pending:
            logger.warning("the %s of %s may be out of date: they could not be judged in time", route, pending)
        return reply[route]

    def incident(self, id: str, **changes: str | None) -> dict[str, Any]:
        """Return an incident, after setting any of its `state`, `verdict` and `note` that are given."""
        if not (isinstance(id, str) and id.isascii() and id.isalnum()):
            raise InvalidInput(f"an incident's id is letters and digits, unlike {shown(id)}")
        body = {"json": _as_json(changes)} if changes else {}
        return self._session.request("PATCH" if changes else "GET", f"/v1/incidents/{id}", **body).json()

    def test_notice(self) -> list[dict[str, Any]]:
        """Have the service send a notice to each of its receivers. List them, each with its `error` or None."""
        return self._session.request("POST", "/v1/notices/test").json()["deliveries"]

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RemoteMatrix(View):
    """A matrix in a service, from `Client.create` or `Client.matrix`. It has the query methods of a `Sketch`.

    If it has windows, updates take their time from the `time` argument: one for all, or one for each update. Without
    that argument the input's own times are used, and without those the time of arrival.

    >>> with Client() as client:
    ...     hourly = client.create("hourly", window="1h")
    ...     hourly.update([0, 0], [0, 0], [3, 4], time=["2024-03-04T10:00:00Z", "2024-03-04T11:00:00Z"])
    ...     print(hourly.during("2024-03-04T11:00:00Z").schatten(2))
    ...     hourly.delete()
    2
    4 (exact)
    """

    def info(self) -> dict[str, Any]:
        """Return the spec and the settings, with `name`, `version`, `updates`, `bytes`, `window` and `since`."""
        return self._target.info()

    def configure(self, **settings: Any) -> dict[str, Any]:
        """Change `keep` or other settings, such as `ignore` or `alarms_per_week`. Return the new `info`.

        None restores a default. If one of them is refused, none is changed.
        """
        return self._target.described("PATCH", json=_as_json(settings))

    @property
    def shape(self) -> tuple[int | None, int | None]:
        """Return the spec's rows and cols. None is a side of any length."""
        return self._target.spec.shape or (None, None)

    @property
    def spec(self) -> dict[str, Any]:
        """Return the arguments that make a `Sketch` which adds up with this matrix."""
        return self._target.spec.to_dict()

    def update(
        self,
        rows: Any,
        cols: Any = None,
        deltas: Any = None,
        *,
        time: Any = None,
        key: str | None = None,
        **read_as: Any,
    ) -> int:
        """Add updates as `Sketch.update` does, and return their number. All are checked before the first is sent.

        With a `key`, a call that was interrupted can be made again, and sends only what is missing.
        """
        from schatten._client.sending import Sender

        sender = Sender(self._target, time, read_as)
        return sender.send(sender.updates(rows, cols, deltas), key)

    def append_rows(self, rows: Any, sign: int = 1, *, time: Any = None, key: str | None = None, **read_as: Any) -> int:
        """Add rows as `Sketch.append_rows` does, and return their number."""
        from schatten._client.sending import Sender

        sender = Sender(self._target, time, read_as)
        return sender.send(sender.rows(rows, sign), key)

    def update_partitions(
        self, source: Any, *, client: Any = None, time: Any = None, key: str | None = None, **read_as: Any
    ) -> int:
        """Sketch on a Dask cluster as `sketch_partitions` does, and add the result, each update in its window."""
        from schatten._client.sending import Sender

        return Sender(self._target, time, read_as).partitions(source, client, key)

    def merge(self, sketch: "Sketch", *, time: Any = None, key: str | None = None) -> int:
        """Add a sketch with an equal spec, as one batch. Return the number of updates in it."""
        from schatten._client.sending import Sender

        return Sender(self._target, time, {}).sketch(sketch._state, key)

    def sources(self) -> list[dict[str, Any]]:
        """List the sources, each with its `name` and `position`; one that reads a topic also has `lag` and `error`."""
        return self._target.sources()

    def add_source(
        self, name: str, topic: str | None = None, *, start: Any = "earliest", **read_as: Any
    ) -> dict[str, Any]:
        """Have the service's workers read a Kafka topic, by default that of this name, and describe the source.

        `start` is "earliest", "latest" or a time. For a source that exists, this changes only the reading.
        """
        body = {"topic": name if topic is None else topic, "reading": _as_json(dict(read_as))}
        body |= range_params(start=start) if start not in ("earliest", "latest") else {"start": start}
        return self._target.session.request("PUT", self._target.source_path(name), json=body).json()

    def remove_source(self, name: str) -> None:
        """Forget a source and its position. The updates that it has brought stay."""
        self._target.session.request("DELETE", self._target.source_path(name))

    def edge(self, every: float = 10.0) -> "Edge":
        """Return a context in which updates are sketched here, and the sketch is posted every so many seconds."""
        from schatten._client.edge import Edge

        return Edge(self._target, every)

    def copy(self, name: str) -> "RemoteMatrix":
        """Return a new matrix that starts as a copy of this one's current total. It has no windows."""
        copy, headers = Target(self._target.session, name), {"Idempotency-Key": uuid.uuid4().hex}
        copy.session.request("PUT", copy.path, json={"copy_of": self.name}, headers=headers)
        return RemoteMatrix(copy)

    def delete(self) -> None:
        self._target.session.request("DELETE", self._target.path)

    def __repr__(self) -> str:
        return f"<RemoteMatrix {self.name} at {self._target.session.url}>"
