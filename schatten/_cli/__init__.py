"""The `schatten` command. A command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import sys
from typing import Annotated, Any

import typer

import schatten
from schatten._cli import flags, incidents, local, planning, remote, running, terminal, watching
from schatten_sketches.errors import InvalidInput, SchattenError, printable

# Allocations between garbage collections: more than an import makes, or than the requests in flight hold.
GC_THRESHOLD = 20_000

app = typer.Typer(
    help="Schatten norms, rank and Ky Fan norms of streaming matrices, each with an honest interval.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_PANELS: dict[str, list[Any]] = {
    "Run": [running.serve, running.backup, running.migrate, running.demo],
    "With no service": [local.scan, local.estimate, local.merge, planning.plan],
    "A service": [
        remote.push,
        remote.sources,
        remote.query,
        remote.distance,
        remote.windows,
        remote.list_,
        remote.copy,
        remote.export,
        remote.delete,
    ],
    "Findings": [watching.findings, watching.entries, watching.history, watching.configure],
    "Incidents": [incidents.incidents, incidents.incident, incidents.notify],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(command.__name__.rstrip("_"), rich_help_panel=panel)(flags.spread(command))


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"schatten {schatten.__version__}")
        raise typer.Exit


@app.callback()
def _own_flags(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version, and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)  # the collection at exit would walk all of numba's objects for nothing
    terminal.replace_unencodable_characters()
    try:
        app()
    except InvalidInput as error:
        suggestions = (
            printable(f"try: {suggestion.as_flags()}  # {suggestion.reason}") for suggestion in error.suggestions
        )
        sys.exit("\n".join([f"schatten: {terminal.escaped(error.cause)}", *suggestions]))
    except (SchattenError, MemoryError) as error:
        sys.exit(f"schatten: {terminal.escaped(error) or 'out of memory'}")
