"""Questions on a matrix in a service: its total, a range of its windows, a difference or a series."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from schatten._client.target import Target
from schatten._queries import MatrixQueries, ScalarQueries
from schatten._windows import WindowList
from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.errors import InvalidInput
from schatten_sketches.factors import Factors
from schatten_sketches.findings.finding import ANSWERS
from schatten_sketches.questions import Distance, Metric, Query, Svd
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.times import duration_of, written

if TYPE_CHECKING:
    from schatten._sketch import Sketch
    from schatten_sketches.encoding.file import Detail


def _answer(reply: dict[str, Any]) -> Answer:
    """Build an `Answer` from a reply, ignoring any fields that a later release has added."""
    return Answer(**{field.name: reply[field.name] for field in fields(Answer) if field.name in reply})


def _vector(reply: dict[str, Any]) -> SingularVector:
    rows, cols = ([(item["key"], item["weight"]) for item in reply[side]] for side in ("rows", "cols"))
    return SingularVector(_answer(reply["value"]), rows, cols, reply.get("note"), reply.get("weight_error", 0.0))


def _ask(target: Target, query: Query, params: dict[str, Any]) -> Any:
    own = vars(query.question) | {
        "confidence": query.confidence,
        "method": query.method,
        "center": query.center or None,
    }
    return target.get(query.question.route, own | params).json()


def _ask_distance(target: Target, params: dict[str, Any], other: "View | str", question: Distance, offset: Any) -> Any:
    if "minus" in params or not isinstance(other, str | View) or (isinstance(other, View) and other._params):
        raise InvalidInput(
            "a distance is to a whole matrix in the service: offset gives it this one's range, moved back"
        )
    to = {"to": other if isinstance(other, str) else other.name, "offset": _duration("offset", offset)}
    return target.get("distance", vars(question) | params | to).json()


def _duration(name: str, value: object) -> int | None:
    return None if value is None else duration_of(name, value)


def range_params(**given: Any) -> dict[str, Any]:
    """Check the fields of a range, and return them as the parameters of a request."""
    return {name: written(x) if name in ("start", "end") else x for name, x in Period.of(**given).given().items()}


class Series(ScalarQueries[list[Answer]]):
    """Each query method gives one answer for each step."""

    def __init__(self, target: Target, params: dict[str, Any]) -> None:
        self._target, self._params = target, params

    def _result(self, query: Query) -> list[Answer]:
        return list(map(_answer, _ask(self._target, query, self._params)["series"]))

    def distance(
        self, other: "View | str", metric: Metric = "trace", *, offset: Any = None, center: bool = False
    ) -> list[Answer]:
        """Return each step's distance, as `View.distance` gives it."""
        reply = _ask_distance(self._target, self._params, other, Distance(metric, center=center), offset)
        return list(map(_answer, reply["series"]))


class View(MatrixQueries):
    def __init__(self, target: Target, params: dict[str, Any] | None = None) -> None:
        self.name, self._target, self._params = target.name, target, params or {}

    def _answers(self, query: Query) -> list[Any]:
        if isinstance(query.question, Svd):
            params = self._params | {"k": query.question.k, "center": query.center or None}
            return [Factors.from_bytes(self._target.get(Svd.route, params).content)]
        reply = _ask(self._target, query, self._params)
        if "vectors" in reply:
            return list(map(_vector, reply["vectors"]))
        return list(map(_answer, reply.get("values", [reply])))

    def during(self, start: Any = None, end: Any = None, *, last: Any = None, half_life: Any = None) -> "View":
        """Return a view of the windows that overlap [start, end), or the `last` period up to now.

        With `half_life`, they are weighted by age.

        A time is a datetime, RFC 3339 or Unix time. A duration is a timedelta, seconds, or text such as "15m".
        """
        others = {name: value for name, value in self._params.items() if name in ("minus", "offset")}
        return View(self._target, others | range_params(start=start, end=end, last=last, half_life=half_life))

    def minus(self, other: "View | str", *, offset: Any = None) -> "View":
        """Return a view of this matrix minus another with an equal spec.

        A range applies to both. `offset` moves the other's range back in time.
        """
        if not isinstance(other, str | View):
            raise InvalidInput(f"minus takes a matrix in the service, not a {type(other).__name__}: export() this one")
        if isinstance(other, View) and other._params:
            raise InvalidInput("minus takes a whole matrix: the range is this one's, and offset moves it back")
        name = other if isinstance(other, str) else other.name
        return View(self._target, self._params | {"minus": name, "offset": _duration("offset", offset)})

    def distance(
        self, other: "View | str", metric: Metric = "trace", *, offset: Any = None, center: bool = False
    ) -> Answer:
        """Return the distance from these rows to another matrix's total, or to a range of it.

        With `offset`, the other side is this view's range, moved back by that long.
        """
        if isinstance(other, View) and other._params and offset is None:  # the service takes only one range
            return self.export().distance(other.export(), metric, center=center)
        return _answer(_ask_distance(self._target, self._params, other, Distance(metric, center=center), offset))

    def gram(self, *, center: bool = False) -> Any:
        """Fetch AᵀA, as `Sketch.gram` gives it."""
        return self.export().gram(center=center)

    def novelty(self, rows: Any, normal: "View | Sketch") -> Any:
        """Score your own rows, as `Sketch.novelty` does. They do not leave this process."""
        return self.export().novelty(rows, normal.export() if isinstance(normal, View) else normal)

    def series(self, step: Any) -> Series:
        """Return the range in steps of this duration."""
        return Series(self._target, self._params | {"step": duration_of("step", step)})

    def windows(self, limit: int | None = None) -> WindowList:
        """List the windows that are not empty, oldest first, as the service does. Their figures are answers."""
        listed = self._list("windows", limit=limit)["windows"]
        return WindowList(one | {name: _answer(one[name]) for name in ANSWERS if one.get(name)} for one in listed)

    def entries(self, row: Any = None, col: Any = None, limit: int | None = None) -> dict[str, Any]:
        """Return the largest `entries` of a row, a col or the matrix, their `count`, and whether that is `whole`."""
        return self._list("entries", row=row, col=col, limit=limit)

    def history(self, row: Any = None, col: Any = None) -> list[dict[str, Any]]:
        """Return one row's or col's `total` and `partners` in each window in which it has entries, oldest first."""
        return self._list("history", row=row, col=col)["windows"]

    def _list(self, route: str, **params: Any) -> dict[str, Any]:
        if self._params.keys() & {"half_life", "minus"}:
            raise InvalidInput(f"{route} lists a matrix as it is: leave out half_life and minus")
        return self._target.get(route, self._params | params).json()

    def export(self, detail: "Detail" = "entries") -> "Sketch":
        """Fetch the matrix as it is now, as one sum with no windows. `detail` is as in `Sketch.to_bytes`."""
        from schatten._sketch import Sketch

        if "minus" in self._params:
            raise InvalidInput("a difference cannot be exported: export both, and subtract")
        return Sketch.from_bytes(self._target.get("sketch", self._params | {"detail": detail}).content)
