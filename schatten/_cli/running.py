"""`schatten serve`, `backup`, `migrate` and `demo`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import schatten
from schatten._cli.flags import Url
from schatten_sketches.machine import limit_blas_spinning

BACKUP_TIMEOUT, BACKUP_RETRIES = 60.0, 10.0  # seconds


def serve(
    host: Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, Option(show_default="8000")] = None,
    data_dir: Annotated[Path | None, Option(help="The log and the checkpoints.", show_default="schatten-data")] = None,
    store: Annotated[str | None, Option(help="Or a shared postgresql://… database.", show_default=False)] = None,
    workers: Annotated[int | None, Option(help="Local worker processes.", show_default="one a core, up to 4")] = None,
    scheduler: Annotated[str | None, Option(help="Join this Dask cluster instead.", show_default=False)] = None,
) -> None:
    """Run the service. Each flag is also a SCHATTEN_* variable."""
    limit_blas_spinning()

    from schatten_service.http.problems import validated
    from schatten_service.server import serve
    from schatten_service.settings import Settings

    flags = {"host": host, "port": port, "data_dir": data_dir, "store": store, "workers": workers}
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if workers or scheduler:  # either flag overrides both variables
        given |= {"workers": workers, "scheduler": scheduler}
    with validated("a flag or a SCHATTEN_* variable is wrong: "):
        settings = Settings(**given)
    serve(settings)


def backup(
    directory: Annotated[Path, Argument(help="A new directory, or an earlier backup.", show_default=False)],
    every: Annotated[str | None, Option(help="Go on copying at this interval, such as 5s.", show_default=False)] = None,
    url: Url = None,
) -> None:
    """Copy a running service to a directory that `serve` can open. The next run copies only what has changed."""
    from schatten._cli.backing_up import Copier
    from schatten_sketches.timeline.times import duration_of

    interval = None if every is None else duration_of("--every", every)
    with schatten.Client(url, timeout=BACKUP_TIMEOUT, retry_for=0 if interval else BACKUP_RETRIES) as client:
        if interval:
            Copier(client._session, directory).forever(interval)
        else:
            Copier(client._session, directory).once()


def migrate(
    source: Annotated[str, Argument(metavar="FROM", help="A data directory or postgresql://…", show_default=False)],
    target: Annotated[str, Argument(metavar="TO", help="One that has no matrices.", show_default=False)],
) -> None:
    """Copy a stopped service from a data directory to a database, or back."""
    from schatten_service.store import migration

    count = migration.migrate(
        *(place if re.search("://|password=|^postgres(ql)?:", place) else Path(place) for place in (source, target))
    )
    print(f"copied {count:,} {'matrix' if count == 1 else 'matrices'}")


def demo() -> None:
    """Find a planted burst and measure a large matrix, on a real service, beside the truth."""
    from schatten._cli.demonstration import run

    run()
