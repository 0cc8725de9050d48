"""The spec that an input calls for, where its user has left that open."""

from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeVar

from schatten_readers.decode.dense import Dense
from schatten_readers.inputs import pieces_in
from schatten_readers.options import Options
from schatten_readers.reading import NAMES
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec

Result = TypeVar("Result")


def retry_with_text_keys(work: Callable[[Spec], Result], spec: Spec, may_retry: Callable[[], bool]) -> Result:
    """Return `work(spec)`. If that fails because the input's keys are names, try again with text keys.

    `may_retry` is called after the failure. It says whether the user left the keys open and the input can be reread.
    """
    try:
        return work(spec)
    except InvalidInput as error:
        could_take_text = not (spec.shape or spec.traits.takes_rows)
        if not (NAMES in error.suggestions and could_take_text and may_retry()):
            raise
    return work(replace(spec, keys="text"))


def width_of_vectors(source: Any, options: Options) -> int | None:
    """Return the width of an input that is a list of vectors, or else None. Errors are left for the real read."""
    options = options.with_empty_notes()
    with suppress(InvalidInput), closing(pieces_in(source, options)) as pieces:  # type: ignore[type-var]
        first = next(filter(len, pieces), None)
        if isinstance(first, Dense) and (first.header is None or options.spec.traits.takes_rows):
            return first.values.shape[1]
    return None


def fields_for_vectors(
    given: Mapping[str, Any], find_width: Callable[[Options], int | None], options: Options
) -> dict[str, Any]:
    """Return the spec fields that keep an input's vectors whole; or {} if it has none, or `given` rules it out."""
    if given.keys() & {"shape", "keys", "symmetric"} or given.get("kind", "rows") != "rows":
        return {}
    width = find_width(options)
    return {"kind": "rows", "shape": (None, width)} if width else {}
