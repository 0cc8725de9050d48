"""The Idempotency-Key header, or the body's own hash, which makes a retry safe."""

import asyncio
from functools import partial

import xxhash
from fastapi import Request

from schatten_service.http import bodies
from schatten_service.matrices.idempotency import IdempotencyKey
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidInput

MAX_KEY = 255
PARAMETER = {
    "name": "Idempotency-Key",
    "in": "header",
    "schema": {"type": "string"},
    "description": "Makes a retry safe.",
}
REPLAYED = {"Idempotent-Replayed": "true"}


async def key_of(request: Request, body: Bytes) -> IdempotencyKey | None:
    header = request.headers.get("idempotency-key")
    if header is None and not (request.scope["query_string"] and request.query_params.get("idempotency") == "body"):
        return None
    if header is not None and not 0 < len(header) <= MAX_KEY:
        raise InvalidInput(f"an Idempotency-Key has 1 to {MAX_KEY} characters")
    meaning = repr((request.scope["path"].rsplit("/", 1)[1], sorted(request.query_params.items())))
    hashed = partial(xxhash.xxh3_128_digest, body, xxhash.xxh3_64_intdigest(meaning.encode()))
    digest = await asyncio.to_thread(hashed) if len(body) > bodies.SMALL else hashed()
    # No header can hold a line feed, so a body's key is never that of another request.
    return IdempotencyKey(b"\n" + digest if header is None else header.encode("latin-1"), digest)
