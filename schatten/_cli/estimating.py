"""`schatten estimate`: from the files to their answers."""

import sys
from collections.abc import Iterator
from typing import Any

from schatten._cli.files import Inputs
from schatten._cli.flags import QueryFlags
from schatten._cli.report import Request
from schatten._cli.summing import sum_of
from schatten._local.choice import Choice
from schatten._sketch import Sketch
from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput, printable
from schatten_sketches.state import entry_limit


def answer_for_sum(
    request: Request,
    added: Inputs,
    subtracted: Inputs | None,
    options: Options,
    scheduler: str | None,
    choice: Choice,
) -> None:
    """Print the answers for the sum of the `added` files, minus that of the `subtracted` ones."""
    only_values = not (request.method or request.vectors or request.svd or request.center)
    state, rtol = sum_of(added, options, scheduler, choice, reduce=only_values and subtracted is None)
    if subtracted is not None:
        other = sum_of(subtracted, options, scheduler, choice)
        state, rtol = state - other.state, rtol or other.rtol
    if rtol and not request.has_tolerance:
        print(f"the rank is judged in the data's own precision, with --rtol {rtol:.2g}", file=sys.stderr)
    count = len(state.entries or ())
    slow = f"solving {count:,} entries (--size 1024 is quicker)" if count > entry_limit(options.spec) else ""
    request.answer(Sketch._of(state), ", ".join(added.names), options.spec.traits.takes_rows, rtol, slow)


def require_only_powers(query_flags: QueryFlags, *other_flags: object) -> None:
    if any(
        (
            query_flags.ky_fan,
            query_flags.components,
            query_flags.svd,
            query_flags.method,
            query_flags.plot,
            query_flags.vectors,
            query_flags.tol,
            query_flags.rtol,
            query_flags.center,
            *other_flags,
        )
    ):
        raise InvalidInput("--multi-pass and --row-order each stand alone, and answer only --p")


def answer_by_passes(request: Request, inputs: Inputs, options: Options, multi_pass: bool) -> None:
    """Print Schatten norms from the multi-pass estimator if `multi_pass`, or else from the row-order one."""
    from schatten._local.passes import by_passes, by_row_order

    def read() -> Iterator[Any]:
        for source in inputs.files(options):
            names.append(printable(source.name))
            yield from source.batches("reading")

    powers, names = request.p or [4.0], list[str]()
    try:
        answers = (by_passes if multi_pass else by_row_order)(read, powers, options.spec, request.confidence)
    except InvalidInput as error:
        raise error if error.cause.startswith(tuple(names)) else error.at(", ".join(inputs.names)) from None
    request.show(dict(zip(powers, answers, strict=True)), {}, None)
