"""The routes that add to a matrix. They differ only in how a body becomes a batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response

from service import bodies, models
from service.coordinator import Coordinator
from service.routes import idempotency
from service.routes.direct import DirectRoute
from sketches import codec, file
from sketches.arrays import Bytes
from sketches.batch import Batch, Rows, Updates
from sketches.errors import InvalidInput
from sketches.kinds import require_takes
from sketches.readers import read_bytes
from sketches.readers.checks import Options, shown
from sketches.readers.compression import decompressed
from sketches.readers.formats import damage_reported
from sketches.readers.keys import indexed
from sketches.readers.rows import rows_in_body
from sketches.readers.source import Source
from sketches.state import State

TRIVIAL = 512  # bytes of plain JSON, which take less time to parse than to hand to a thread
MAX_UPDATES, MAX_SUM = 2**50, 1e250  # of a posted sketch: far past any real one, and far short of overflow

Parse = Callable[[Bytes, Options, dict[str, str]], Batch | State]

_BINARY = {"schema": {"type": "string", "format": "binary"}}
_TRIPLES = {"type": "array", "items": {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 3}}
_UPDATES = {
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
_ROWS = {
    "application/json": {
        "schema": {"type": "object", "properties": {"rows": {"type": "array"}}},
        "example": {"rows": [[1, 0, 2], {"indices": [2], "values": [5]}]},
    },
    "application/octet-stream": _BINARY,
}
_PARAMETERS: dict[str, dict[str, Any]] = {
    "sign": {"type": "integer", "enum": [1, -1], "description": "−1 takes the rows back."},
    "base": {"type": "integer", "enum": [0, 1], "description": "The first index. 0, but 1 in Matrix Market."},
    "columns": {
        "type": "string",
        "description": "The columns by position; - skips one.",
        "examples": ["row,col,-,delta"],
    },
}


def _updates(body: Bytes, options: Options, query: dict[str, str]) -> Updates:
    require_takes(options.spec, Updates)
    return Updates.join([codec.narrowed(indexed(part)) for part in read_bytes(body, options)])


def _rows(body: Bytes, options: Options, query: dict[str, str]) -> Rows:
    require_takes(options.spec, Rows)
    return replace(rows_in_body(body, options), sign=int(query.get("sign", 1)))


def _sketch(body: Bytes, options: Options, query: dict[str, str]) -> State:
    limit = options.limit and options.limit + file.most_detail_bytes(options.spec)
    with damage_reported():
        state = file.from_bytes(decompressed(Source.of(body), limit, options.content_encoding).read())
    options.spec.require_equal(state.spec)
    if state.updates > MAX_UPDATES or max(state.mass, state.rounding, state.largest) > MAX_SUM:
        raise InvalidInput(f"a posted sketch may hold at most {MAX_UPDATES:,} updates, and sums within ±{MAX_SUM:g}")
    return state


def _query(request: Request, allowed: tuple[str, ...]) -> dict[str, str]:
    query = dict(request.query_params) if request.scope["query_string"] else {}
    for name, value in query.items():
        if name not in allowed:
            raise InvalidInput(f"unknown parameter {shown(name)}: this route takes {' and '.join(allowed) or 'none'}")
        if (choices := _PARAMETERS[name].get("enum")) and value not in map(str, choices):
            raise InvalidInput(f"{name} must be {' or '.join(map(str, choices))}, not {shown(value)}")
    return query


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    limit = coordinator.settings.max_body
    budget = bodies.Budget(limit, coordinator.settings.patience)

    def add(route: str, parse: Parse, allowed: tuple[str, ...], content: dict[str, Any], summary: str) -> None:
        async def post(request: Request) -> Response:
            matrix, query = coordinator.catalogue[request.path_params["name"]], _query(request, allowed)
            media_type, encoding = (request.headers.get(f"content-{x}", "").lower() for x in ("type", "encoding"))
            base = int(query["base"]) if "base" in query else None
            options = Options(matrix.spec, base, query.get("columns"), media_type, limit, encoding)
            upload = bodies.Upload(request, limit, budget)
            await coordinator.ingest.admit()
            async with upload as body:

                def encode() -> tuple[bytes, int]:
                    return codec.encode(batch := parse(body, options, query)), len(batch)

                key = await idempotency.key_of(request, body)
                trivial = len(body) <= TRIVIAL and body[:1] in (b"{", b"[")
                receipt, replayed = await coordinator.ingest.add(matrix, encode, key, trivial)
            reply = b'{"accepted":%d,"version":%d}' % (receipt.accepted, receipt.version)
            return Response(reply, 200, idempotency.REPLAYED if replayed else None, "application/json")

        parameters = [
            models.NAME,
            idempotency.PARAMETER,
            *({"name": name, "in": "query", "schema": _PARAMETERS[name]} for name in allowed),
        ]
        router.add_api_route(
            f"/v1/matrices/{{name}}/{route}",
            post,
            methods=["POST"],
            route_class_override=DirectRoute,
            name=f"add_{route}",
            description=f"{summary} A batch is all or nothing, and is on disk before the reply.",
            response_model=models.Accepted,
            openapi_extra=models.request_body(content) | {"parameters": parameters},
        )

    add("updates", _updates, ("base", "columns"), _UPDATES, "Adds each delta to A[row, col].")
    add("rows", _rows, ("sign",), _ROWS, 'Appends whole rows, as JSON or .npy, to a matrix of kind "rows".')
    add("sketch", _sketch, (), {"application/octet-stream": _BINARY}, "Adds a sketch file with an equal spec.")
