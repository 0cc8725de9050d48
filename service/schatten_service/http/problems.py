"""The one place where an exception becomes an HTTP problem (RFC 9457)."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from schatten_service.http import methods
from schatten_sketches import errors

MEDIA_TYPE = "application/problem+json"
_STATUS: dict[type[Exception], int] = {
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.Misplaced: 409,
    errors.TooLarge: 413,
    errors.InvalidInput: 422,
    errors.InvalidExpression: 422,
    errors.Unanswerable: 422,
    errors.Damaged: 500,
    errors.Quarantined: 500,
    errors.Unavailable: 503,
    errors.Interrupted: 503,
    errors.OutOfSpace: 507,
}
_EXPECTED = (*_STATUS, RequestValidationError, HTTPException, ClientDisconnect)
"""Any other exception is a fault of the service's own, and is logged."""
_HEADERS: dict[type, dict[str, str]] = {
    errors.Unauthorized: {"WWW-Authenticate": "Bearer"},
    errors.Unavailable: {"Retry-After": "1"},
    errors.Interrupted: {"Retry-After": "1"},
    errors.OutOfSpace: {"Retry-After": "10"},
}


def _describe(faults: Iterable[Mapping[str, Any]]) -> str:
    """Return pydantic's first five distinct errors as one message."""

    def one(fault: Mapping[str, Any]) -> str:
        place = ".".join(str(part) for part in fault["loc"][:2] if part not in ("query", "path", "header"))
        message = "unknown name, so check its spelling" if fault["type"] == "extra_forbidden" else fault["msg"]
        message = message.removeprefix("Value error, ")
        return f"{errors.printable(place[:100])}: {message}" if place and not message.startswith(place) else message

    return "; ".join(list(dict.fromkeys(map(one, faults)))[:5])


@contextmanager
def validated(preface: str = "") -> Iterator[None]:
    """Report what pydantic refuses as bad input."""
    try:
        yield
    except ValidationError as error:
        raise errors.InvalidInput(preface + _describe(error.errors())) from None


def problem(error: Exception) -> Response:
    headers: Mapping[str, str] | None = None
    if isinstance(error, RequestValidationError):
        error = errors.InvalidInput(_describe(error.errors()))
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, f"{error.detail}: /docs lists the routes", error.headers
    elif isinstance(error, ClientDisconnect):
        status, detail = 400, "the client hung up before the body's end, and nothing was changed"
    elif type(error) in _STATUS:
        status, detail = _STATUS[type(error)], str(error)
    else:
        status, detail = 500, "the service met a fault of its own: its messages have the details"
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    if type(error) in _STATUS:
        body["error"] = type(error).__name__
    if isinstance(error, errors.InvalidExpression):
        body["error"] = "InvalidInput"
    if isinstance(error, errors.Misplaced):
        body |= {"error": "Conflict", "position": error.position}
    if isinstance(error, errors.InvalidInput) and error.suggestions:
        body["cures"] = [suggestion._asdict() for suggestion in error.suggestions]
    return Response(json.dumps(body), status, headers or _HEADERS.get(type(error)), MEDIA_TYPE)


def install(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException) and error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            error.headers = {"Allow": methods.allowed(request)}
        return problem(error)

    for kind in (*_EXPECTED, Exception):
        app.add_exception_handler(kind, handle)
