"""The Dask cluster that --scheduler names."""

from distributed import Client
from pydantic import ValidationError

from service.http.problems import describe
from service.settings import DaskSettings
from sketches.errors import InvalidInput, Unavailable


def connected(scheduler: str) -> Client:
    try:
        security = DaskSettings(scheduler=scheduler).security() if scheduler.startswith("tls://") else None
    except ValidationError as error:
        raise InvalidInput(f"a SCHATTEN_DASK_TLS_* variable is wrong: {describe(error.errors())}") from None
    try:
        return Client(scheduler, timeout=10, security=security)
    except (OSError, ValueError, TypeError) as error:
        raise Unavailable(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
