"""The spec and the limit of entries that suit an input, for `Sketch.of` and `schatten estimate`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from schatten_readers.options import Options
from schatten_readers.specs import fields_for_vectors
from schatten_sketches.spec import Spec
from schatten_sketches.state import LOCAL_LIMIT, State

Result = TypeVar("Result")


class Choice(NamedTuple):
    fields: dict[str, Any]
    """Of the spec. The type of the keys may still be open."""
    limit: int | None = None
    on_batch: Callable[[State], None] = lambda _: None
    """To be called with the sum after each batch. It may end this reading, in favour of another choice."""


class _Outgrown(Exception):
    """A dense table has too many entries, and is to be read again as whole rows."""


def with_chosen_spec(
    read: Callable[[Choice], Result],
    given: Mapping[str, Any],
    options: Options,
    find_width: Callable[[Options], int | None],
    *,
    may_be_rows: bool,
    needs_rows: bool = False,
) -> Result:
    """Read an input as exactly as memory allows, unless the user gave a size.

    Far more entries are held than a sketch would by default. A dense table with more than that is kept as its Gram
    matrix, if it `may_be_rows`: it stands alone, and can be read again.
    """

    def as_rows(options: Options) -> dict[str, Any]:
        return {**given, **fields_for_vectors(given, find_width, options)}

    def on_batch(state: State) -> None:
        nonlocal may_be_rows
        if may_be_rows and state.entries is None:
            fields, may_be_rows = as_rows(options), False
            if fields != given and Spec.of(fields).sides[1].whole:
                raise _Outgrown(fields)

    if needs_rows or (may_be_rows and given.get("kind") == "rows"):
        return read(Choice(as_rows(replace(options, spec=Spec(kind="rows")))))
    if "size" in given:
        return read(Choice(dict(given)))
    try:
        return read(Choice(dict(given), LOCAL_LIMIT, on_batch))
    except _Outgrown as outgrown:
        (fields,) = outgrown.args
    return read(Choice(fields))
