"""The Idempotency-Key header, which makes a retry safe."""

import asyncio

import xxhash
from fastapi import Request

from service.http import bodies
from service.matrices.idempotency import IdempotencyKey
from sketches.arrays import Bytes
from sketches.errors import InvalidInput

MAX_KEY = 255
PARAMETER = {
    "name": "Idempotency-Key",
    "in": "header",
    "schema": {"type": "string"},
    "description": "Makes a retry safe.",
}
REPLAYED = {"Idempotent-Replayed": "true"}


async def key_of(request: Request, body: Bytes) -> IdempotencyKey | None:
    if "idempotency-key" not in request.headers:
        return None
    text = request.headers["idempotency-key"].encode("latin-1")
    if not 0 < len(text) <= MAX_KEY:
        raise InvalidInput(f"an Idempotency-Key has 1 to {MAX_KEY} characters")
    meaning = repr((request.scope["path"].rsplit("/", 1)[1], sorted(request.query_params.items())))
    seed = xxhash.xxh3_64_intdigest(meaning.encode())
    if len(body) > bodies.SMALL:
        return IdempotencyKey(text, await asyncio.to_thread(xxhash.xxh3_128_digest, body, seed))
    return IdempotencyKey(text, xxhash.xxh3_128_digest(body, seed))
