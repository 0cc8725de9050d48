"""`schatten plan`."""

import json
from typing import Annotated, Any

from typer import Option

from schatten._cli import flags
from schatten_sketches.spec import DEFAULT_MAX_BYTES


def plan(
    rows: Annotated[int, Option(show_default=False)],
    cols: Annotated[int, Option(show_default=False)],
    error: Annotated[float, Option(help="Relative: 0.05 is 5%.")] = 0.05,
    p: Annotated[float | None, Option("--p", help="For this Schatten norm.")] = None,
    k: Annotated[int | None, Option("--ky-fan", help="For this Ky Fan norm.")] = None,
    rank: Annotated[int | None, Option(help="To find any rank up to this.")] = None,
    kind: Annotated[str, Option(help="general, psd, sparse or rows.")] = "general",
    confidence: float = 0.95,
    entries: Annotated[int | None, Option(help="The most that will ever be touched, if you know.")] = None,
    max_bytes: Annotated[int, Option(help="The largest sketch to consider.")] = DEFAULT_MAX_BYTES,
    as_json: flags.Json = False,
) -> None:
    """Find the sketch that reaches an error on any matrix of a shape, or say why none can."""
    from schatten_sketches.estimators import planner

    chosen: Any = kind
    found = planner.plan(planner.Goal(rows, cols, error, p, k, rank, chosen, confidence, entries), max_bytes)
    if as_json:
        print(json.dumps(found))
    elif found["achievable"]:
        print(f"{json.dumps(found['spec'])}\n{found['bytes']:,} bytes. {found['reason']}")
    else:
        print(f"Not achievable. {found['reason']}")
