"""The flags that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from sketches.errors import InvalidInput

_ASK, _READ, _SPEC = "Questions", "Reading", "The sketch"

Name = Annotated[str, Argument(help="The matrix.", show_default=False)]
Files = Annotated[
    list[str], Argument(help="Updates in any format, or sketch files; - is standard input.", show_default=False)
]
Url = Annotated[str | None, Option(help="The service: SCHATTEN_URL, or http://127.0.0.1:8000.", show_default=False)]
Output = Annotated[Path, Option("--output", "-o", help="The sketch file to write.", show_default=False)]
Detail = Annotated[
    Literal["values", "entries"], Option(help="With values, the file leaves out the entries of a small matrix.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

P = Annotated[
    list[float] | None,
    Option("--p", help="A Schatten norm; inf is the operator norm. Repeatable.", rich_help_panel=_ASK),
]
KyFan = Annotated[
    list[int] | None, Option(help="The sum of this many top singular values. Repeatable.", rich_help_panel=_ASK)
]
Confidence = Annotated[float, Option(help="The level of the intervals.", rich_help_panel=_ASK)]
Method = Annotated[
    str | None, Option(help="For the Schatten norms: cycles, spectrum or embedding.", rich_help_panel=_ASK)
]
Plot = Annotated[Path | None, Option(help="Draw the spectrum and its band in this file.", rich_help_panel=_ASK)]

Base = Annotated[int | None, Option(help="The first index: 0, but 1 in Matrix Market.", rich_help_panel=_READ)]
Columns = Annotated[str | None, Option(help="The columns by position, such as row,col,-,delta.", rich_help_panel=_READ)]
MultiPass = Annotated[
    bool, Option("--multi-pass", help="Even p, in p/2 passes and little memory.", rich_help_panel=_READ)
]
RowOrder = Annotated[
    bool, Option("--row-order", help="Even p, from a sparse file sorted by row.", rich_help_panel=_READ)
]
Scheduler = Annotated[str | None, Option(help="Read the files on this Dask cluster.", rich_help_panel=_READ)]

Shape = Annotated[str | None, Option(help="ROWS,COLS; - for a side of any length.", rich_help_panel=_SPEC)]
Size = Annotated[str | None, Option(help="Its side, 1024 by default, or ROWS,COLS.", rich_help_panel=_SPEC)]
Blocks = Annotated[int | None, Option(help="Hashes for each side: 4 by default.", rich_help_panel=_SPEC)]
Seed = Annotated[int | None, Option(help="0 by default.", rich_help_panel=_SPEC)]
Kind = Annotated[str | None, Option(help="general (the default), psd, sparse or rows.", rich_help_panel=_SPEC)]
Symmetric = Annotated[
    bool, Option("--symmetric", help="Apply each update to its mirror entry too.", rich_help_panel=_SPEC)
]
Keys = Annotated[str | None, Option(help="text, where rows and columns have names.", rich_help_panel=_SPEC)]


def spec_fields(
    shape: Shape, size: Size, blocks: Blocks, seed: Seed, kind: Kind, symmetric: Symmetric, keys: Keys
) -> dict[str, Any]:
    """The fields of a spec that were given."""
    given = {"shape": _sides("shape", shape), "size": _sides("size", size), "blocks": blocks, "seed": seed}
    given |= {"kind": kind, "symmetric": symmetric or None, "keys": keys}
    return {name: value for name, value in given.items() if value is not None}


def _sides(name: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        sides = [None if side.strip() == "-" else int(side) for side in re.split("[,x]", text)]
    except ValueError:
        raise InvalidInput(f"--{name} takes whole numbers, as in --{name} 500,2000, not {text!r}") from None
    return sides[0] if len(sides) == 1 else sides
