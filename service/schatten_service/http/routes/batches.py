"""The routes that add to a matrix. They differ only in how a body becomes a batch."""

import json
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from email.message import Message
from functools import lru_cache
from typing import Any, Literal
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from pydantic import Field

from schatten_readers.notes import Notes
from schatten_readers.options import Options
from schatten_readers.read_as import READING_OPTIONS, merged
from schatten_readers.schema import Schema
from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.budget import Budget
from schatten_service.http.routes import idempotency
from schatten_service.http.routes.parameters import Parameters, Reading, expressions_of
from schatten_service.matrices.matrix import Matrix
from schatten_service.sources import positions
from schatten_service.store.metadata import Outdated
from schatten_service.store.rows import Receipt
from schatten_service.write.chunks import Encoded
from schatten_service.write.parsing import Posted, with_schema
from schatten_sketches.errors import InvalidInput
from schatten_sketches.findings.finding import ColumnNames
from schatten_sketches.timeline.times import written
from schatten_sketches.timeline.windows import Slot

TRIVIAL = 512  # bytes of plain JSON, which take less time to parse than to hand to a thread

Parse = Callable[[Posted], Encoded]

_BINARY = {"schema": {"type": "string", "format": "binary"}}
_TRIPLES = {"type": "array", "items": {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 3}}
_UPDATES: dict[str, dict[str, Any]] = {
    "application/json": {
        "schema": {"type": "object", "properties": {"updates": _TRIPLES}},
        "examples": {
            "triples": {"value": {"updates": [[0, 1, 2.5], [2, 0, -1]]}},
            "columns": {"value": {"rows": [0, 2], "cols": [1, 0], "deltas": [2.5, -1]}},
        },
    },
    "text/csv": {"schema": {"type": "string"}, "example": "source,target,weight\n0,1,2.5\n2,0,-1\n"},
    "application/x-ndjson": {"schema": {"type": "string"}},
    "application/vnd.apache.arrow.stream": _BINARY,
    "application/vnd.apache.parquet": _BINARY,
    "application/octet-stream": _BINARY,
}
_ROWS: dict[str, dict[str, Any]] = {
    "application/json": {
        "schema": {"type": "object", "properties": {"rows": {"type": "array"}}},
        "example": {"rows": [[1, 0, 2], {"indices": [2], "values": [5]}]},
    },
    "application/octet-stream": _BINARY,
}


class AnyBatch(Parameters):
    time: str | None = Field(None, description="With windows: the time of all that is in the body.")
    idempotency: Literal["body"] | None = Field(None, description="The body's hash is the idempotency key.")
    source: str | None = Field(None, description="The reader that sends it. It needs from and to.")
    start: str | None = Field(None, alias="from", description="The batch is taken only if its source is here.")
    to: str | None = Field(None, description="The source's position after the batch.")


class OfUpdates(AnyBatch, Reading):  # type: ignore[misc]
    pass


class OfRows(OfUpdates):
    sign: Literal["1", "-1"] = Field("1", description="−1 takes the rows back.")


def _defaults(request: Request, matrix: Matrix) -> Mapping[str, Any]:
    """Return the matrix's reading, unless the Python client has applied it already."""
    return {} if request.headers.get("schatten-reading") == "none" else matrix.settings.reading


def _column_names(request: Request) -> ColumnNames:
    """Return the names in the file that the Python client read. What it sends has columns of its own."""
    names = dict(parse_qsl(request.headers.get("schatten-columns", "")))
    return ColumnNames.of(*map(names.get, ColumnNames._fields))


@lru_cache(maxsize=64)
def _charset(content_type: str) -> str | None:
    header = Message()
    header["content-type"] = content_type
    charset = header.get_content_charset()
    return None if charset in ("", "binary") else charset  # `file --mime` gives binary for any other format


def _options(request: Request, query: dict[str, Any], matrix: Matrix, limit: int) -> Options:
    if "time" in query:
        matrix.require_windows("time")
    given = {name: query[name] for name in READING_OPTIONS if name in query} | expressions_of(request)
    given.setdefault("encoding", _charset(request.headers.get("content-type", "")))
    options = Options(
        matrix.spec,
        **merged(_defaults(request, matrix), given),
        media_type=request.headers.get("content-type", "").partition(";")[0].strip().lower(),
        limit=limit,
        content_encoding=request.headers.get("content-encoding", "").lower(),
    )
    return options.with_windows(time.time(), query.get("time")) if matrix.timeline else options


def _with_origin(error: InvalidInput, inherited: Set[str]) -> InvalidInput:
    """Return the error, with a note if the option at fault came from the matrix's settings and not the request."""
    at_fault = [name for name in sorted(inherited) if name.removeprefix("time_") in error.cause]
    if at_fault:
        return type(error)(f"{error.cause} ({at_fault[0]} is from the matrix's reading)", *error.suggestions)
    return error


def _note_on_old_windows(matrix: Matrix, slots: Collection[Slot]) -> str:
    windowing, since = matrix.windowing, matrix.retention.since
    if windowing is None or since is None or not matrix.retention.excludes(slots):
        return ""
    return (
        f"the updates from before {written(since * windowing.seconds)} are too old for any window, and count only in "
        f"the total: keep is {windowing.keep:,}"
    )


def _reply(receipt: Receipt, replayed: bool, options: Options, on_windows: str) -> Response:
    reply: dict[str, Any] = {"accepted": receipt.accepted, "version": receipt.version}
    if options.skip_bad_lines:
        reply["skipped"] = options.notes.skipped
    note = ". ".join(filter(None, (options.notes.note, on_windows)))
    if note:
        reply["note"] = note
    body = json.dumps(reply, separators=(",", ":"))
    return Response(body, 200, idempotency.REPLAYED if replayed else None, "application/json")


def _endpoint(
    coordinator: Coordinator, budget: Budget, parse: Parse, parameters: type[AnyBatch]
) -> Callable[[Request], Awaitable[Response]]:
    limit = coordinator.settings.max_body

    async def post(request: Request) -> Response:
        matrix = coordinator.catalogue[request.path_params["name"]]
        query = parameters.of(request).model_dump(by_alias=True, exclude_unset=True)
        options, upload = _options(request, query, matrix, limit), bodies.Upload(request, limit, budget)
        move, reading = positions.Move.among(query), matrix.settings.reading
        await coordinator.ingest.admit(matrix)
        async with upload as body:
            windowing, now, sign = matrix.windowing, time.time(), int(query.get("sign", 1))
            slots: Collection[Slot] = ()

            def encode(most: int) -> Encoded:
                nonlocal options, slots
                changes = move.changes(matrix.metadata) if move else []
                schema = Schema(matrix.metadata.decision, move.source if move else "")
                options = replace(options, limit=most, stream=schema, notes=Notes())  # fresh for each attempt
                try:
                    batch = parse(Posted(body, options, windowing, now, sign, final=most == limit))
                except InvalidInput as error:
                    raise _with_origin(error, _defaults(request, matrix).keys() - query.keys()) from None
                slots = batch.slots
                if windowing:
                    schema.name_columns(_column_names(request))
                added = schema.added if matrix.settings.reading == reading else {}  # a new reading decides afresh
                return with_schema(batch._replace(changes=changes), added, matrix.metadata)

            key = await idempotency.key_of(request, body)
            is_trivial = len(body) <= TRIVIAL and body[:1] in (b"{", b"[") and not options.has_expressions
            size = 0 if is_trivial else len(body)
            while True:
                with suppress(Outdated):  # another batch has fixed the schema first, or has moved the source
                    receipt, replayed = await coordinator.ingest.add(matrix, encode, key, size)
                    break
        notes = options.notes
        if not replayed:
            read = receipt.accepted + notes.filtered + notes.keyless
            matrix.skip_share.add(read, notes.skipped, notes.skipping, matrix.settings.reading)
        return _reply(receipt, replayed, options, _note_on_old_windows(matrix, slots))

    return post


def add_routes(router: APIRouter, coordinator: Coordinator, budget: Budget) -> None:
    for route, parse, parameters, content, summary in (
        ("updates", Posted.updates, OfUpdates, _UPDATES, "Adds each delta to A[row, col]."),
        ("rows", Posted.rows, OfRows, _ROWS, 'Appends whole rows to a matrix of kind "rows".'),
        (
            "sketch",
            Posted.sketch,
            AnyBatch,
            {"application/octet-stream": _BINARY},
            "Adds a sketch file with an equal spec.",
        ),
    ):
        router.add_api_route(
            f"/v1/matrices/{{name}}/{route}",
            _endpoint(coordinator, budget, parse, parameters),
            methods=["POST"],
            name=f"add_{route}",
            description=f"{summary} A batch is all or nothing, and is on disk before the reply.",
            response_model=models.Accepted,
            openapi_extra=models.request_body(content)
            | {"parameters": [models.NAME, idempotency.PARAMETER, *parameters.described()]},
        )
