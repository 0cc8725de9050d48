"""The Dask cluster that --scheduler names."""

from distributed import Client

from schatten_service.http.problems import validated
from schatten_service.settings import DaskSettings
from schatten_sketches.errors import Unavailable


def connected(scheduler: str) -> Client:
    with validated("a SCHATTEN_DASK_TLS_* variable is wrong: "):
        security = DaskSettings(scheduler=scheduler).security() if scheduler.startswith("tls://") else None
    try:
        return Client(scheduler, timeout=10, security=security)
    except (OSError, ValueError, TypeError) as error:
        raise Unavailable(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
