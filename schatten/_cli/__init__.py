"""The `schatten` command. A command imports what it needs when it runs, so that `--help` is instant."""

import sys
from typing import Any

import typer

from schatten._cli import local, planning, remote, running, terminal
from sketches.errors import SchattenError

app = typer.Typer(
    help="Schatten norms, rank and Ky Fan norms of streaming matrices, each with an honest interval.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_PANELS: dict[str, list[Any]] = {
    "Run": [running.serve, running.demo],
    "With no service": [local.estimate, local.merge, planning.plan],
    "A service": [remote.push, remote.query, remote.list_, remote.copy, remote.export, remote.delete],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(command.__name__.rstrip("_"), rich_help_panel=panel)(command)


def main() -> None:
    terminal.spell_out_the_unencodable()
    try:
        app()
    except (SchattenError, MemoryError) as error:
        sys.exit(f"schatten: {terminal.harmless(error) or 'out of memory'}")
