"""`schatten serve` and `schatten demo`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sketches.errors import InvalidInput
from sketches.machine import rest_idle_threads


def serve(
    host: Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, Option(show_default="8000")] = None,
    data_dir: Annotated[Path | None, Option(help="The log and the checkpoints.", show_default="schatten-data")] = None,
    workers: Annotated[int | None, Option(help="Local worker processes.", show_default="one a core, up to 4")] = None,
    scheduler: Annotated[str | None, Option(help="Join this Dask cluster instead.", show_default=False)] = None,
) -> None:
    """Run the service. Each flag is also a SCHATTEN_* variable."""
    rest_idle_threads()

    from pydantic import ValidationError

    from service.http.problems import describe
    from service.server import serve
    from service.settings import Settings

    flags = {"host": host, "port": port, "data_dir": data_dir, "workers": workers, "scheduler": scheduler}
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if workers or scheduler:  # either flag overrides both variables
        given |= {"workers": workers, "scheduler": scheduler}
    try:
        settings = Settings(**given)
    except ValidationError as error:
        raise InvalidInput(f"a flag or a SCHATTEN_* variable is wrong: {describe(error.errors())}") from None
    serve(settings)


def demo() -> None:
    """Find a planted burst and measure a large matrix, on a real service, beside the truth."""
    from schatten._cli.demonstration import run

    run()
