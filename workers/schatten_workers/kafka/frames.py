"""Turns messages that are framed for a schema registry into plain JSON.

A frame is a zero byte and the schema's id, in four bytes.
"""

import json
from collections.abc import Mapping
from datetime import date
from functools import cached_property
from typing import Any

from schatten_readers.messages import Unreadable
from schatten_sketches.errors import Unavailable
from schatten_workers.kafka.calls import REGISTRY

FRAME = 5  # bytes
TIMEOUT = 4  # seconds for a request to the registry
_NO_REGISTRY = "it is framed for a schema registry, and is not JSON: for Avro, set SCHATTEN_SCHEMA_REGISTRY"
_PROTOBUF = "it is Protobuf, which Schatten does not read: have the topic written as Avro or JSON"


class Frames:
    def __init__(self, properties: Mapping[str, str]) -> None:
        self._config = {name.removeprefix(REGISTRY): x for name, x in properties.items() if name.startswith(REGISTRY)}
        self._types: dict[int, str] = {}

    def removed(self, values: list[bytes | None]) -> list[bytes | None]:
        """Raise `Unavailable` if the registry does not answer, since that is no fault of a message."""
        lowest = min(filter(None, values), default=b"\1")  # this is much faster than to look at each
        if lowest[0]:
            return values
        unknown = set[int]()
        return [self._plain(one, unknown) if one and not one[0] and len(one) > FRAME else one for one in values]

    def _plain(self, message: bytes, unknown: set[int]) -> bytes:
        number, body = int.from_bytes(message[1:FRAME]), message[FRAME:]
        if "url" not in self._config:
            is_json = body.lstrip()[:1] + body.rstrip()[-1:] in (b"{}", b"[]")
            return body if is_json else Unreadable(message, _NO_REGISTRY, is_of_setup=True)
        schema_type = None if number in unknown else self._type_of(number)
        if schema_type is None:
            unknown.add(number)
            return Unreadable(message, f"the schema registry has no schema {number}", is_of_setup=True)
        if schema_type == "AVRO":
            return self._from_avro(message, number)
        return body if schema_type == "JSON" else Unreadable(message, _PROTOBUF, is_of_setup=True)

    def _type_of(self, number: int) -> str | None:
        if number not in self._types:
            try:
                self._types[number] = self._client.get_schema(number).schema_type or "AVRO"
            except Exception as error:  # the client passes on those of its HTTP library, which differs by version
                if getattr(error, "error_code", None) == 40403:
                    return None
                raise _unavailable(error) from None
        return self._types[number]

    def _from_avro(self, message: bytes, number: int) -> bytes:
        try:
            return json.dumps(self._avro(message), default=_as_text).encode()
        except (EOFError, ValueError, LookupError, OverflowError, MemoryError, RecursionError):
            return Unreadable(message, f"it is not valid Avro of schema {number}", is_of_setup=False)
        except Exception as error:  # as in fetching a schema that this one refers to
            raise _unavailable(error) from None

    @cached_property
    def _client(self) -> Any:
        from confluent_kafka.schema_registry import SchemaRegistryClient

        return SchemaRegistryClient({"timeout": TIMEOUT, "max.retries": 0} | self._config)

    @cached_property
    def _avro(self) -> Any:
        from confluent_kafka.schema_registry.avro import AvroDeserializer

        return AvroDeserializer(self._client)


def _unavailable(error: Exception) -> Unavailable:
    """Return the error for a failed request. It has no text of the client's, which may quote a password."""
    if isinstance(error, ImportError):
        return Unavailable('a worker lacks the registry\'s client: run `pip install "confluent-kafka[avro]"` there')
    status = getattr(error, "http_status_code", None)
    return Unavailable(
        f"the schema registry cannot be read: {f'it answers {status}' if status else type(error).__name__}"
    )


def _as_text(value: object) -> str:
    """Write one of Avro's logical types, or its bytes."""
    return value.isoformat() if isinstance(value, date) else value.hex() if isinstance(value, bytes) else str(value)
