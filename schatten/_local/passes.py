"""The multi-pass and row-order estimators. Their states cannot be merged, so the service does not offer them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any

from schatten._inputs import options_among, report, rereadable
from schatten_readers.decode.keys import indexed
from schatten_readers.inputs import read_object
from schatten_readers.objects import read_columns
from schatten_readers.options import Options
from schatten_readers.rows import grouped
from schatten_sketches.answer import Answer
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.estimators.sampling import multi_pass as passes
from schatten_sketches.estimators.sampling import row_order as ordered
from schatten_sketches.questions import DEFAULT_CONFIDENCE, Query, Schatten
from schatten_sketches.spec import Spec

Read = Callable[[], Iterable[Updates]]

# In order, these mark a path, a string, an open file, a sparse matrix, an array, an Arrow table and a mapping.
_SINGLE_SOURCE_ATTRIBUTES = ("__fspath__", "encode", "read", "tocoo", "__array__", "__arrow_c_stream__", "keys")


def multi_pass(source: Any, p: int, *, confidence: float = DEFAULT_CONFIDENCE, **keywords: Any) -> Answer:
    """Return the Schatten norm at an even p, or at any integer p for kind "psd", in ⌈p/2⌉ passes over the source.

    It holds about size² 8-byte numbers in memory, where `size` is the keyword of `Sketch`.

    The source is one that `Sketch.update` takes, or anything that can be iterated again and again to give such
    sources or (rows, cols, deltas) triples. The keywords are those of `Sketch` and of its `update`.

    >>> answer = multi_pass([([0, 1], [0, 1], [3, 4])], p=2)
    >>> answer.lower <= 5 <= answer.upper
    True
    """
    _validate(p, confidence)
    if isinstance(source, Iterator) and not hasattr(source, "read"):
        raise InvalidInput("an iterator can be read only once: pass a list, a path or an object with __iter__")
    options = options_among(keywords)
    with rereadable(source) as again:
        # Every pass would produce the same notes, so only those of the first are kept and reported.
        options_per_pass = chain([options], map(Options.with_empty_notes, repeat(options)))
        (answer,) = by_passes(lambda: _batches(again(), next(options_per_pass)), [p], options.spec, confidence)
    report(options.notes)
    return answer


def row_order(source: Any, p: int, *, confidence: float = DEFAULT_CONFIDENCE, **keywords: Any) -> Answer:
    """Return the Schatten norm at an even p, in one pass over a sparse matrix whose updates are sorted by row.

    >>> round(float(row_order([([0, 1], [0, 1], [3, 4])], p=2)), 6)
    5.0
    """
    _validate(p, confidence)
    options = options_among(keywords)
    source = source.tocsr() if hasattr(source, "tocsr") else source
    (answer,) = by_row_order(lambda: _batches(source, options), [p], options.spec, confidence)
    report(options.notes)
    return answer


def by_passes(read: Read, powers: list[float], spec: Spec, confidence: float) -> list[Answer]:
    if spec.traits.sampled or spec.traits.takes_rows:
        raise InvalidInput('several passes take kind "general" or "psd"')
    return passes.multi_pass(lambda: map(indexed, read()), powers, spec, confidence)


def by_row_order(read: Read, powers: list[float], spec: Spec, confidence: float) -> list[Answer]:
    if spec.keys == "text":
        raise InvalidInput("row order needs rows that are sorted indices, and these keys are names: use several passes")
    if spec.symmetric or spec.traits.one_hash:
        raise InvalidInput("row order needs every entry of each row in turn: leave out symmetric and kind")
    return ordered.row_order(grouped(read()), powers, spec, confidence)


def _validate(p: int, confidence: float) -> None:
    """Raise `InvalidInput` for a bad p or confidence. The constructors do the checking."""
    Query(Schatten(p), confidence)


def _is_single_source(source: Any) -> bool:
    """Return whether this is one source, even if it can be iterated, and not a collection of sources."""
    if isinstance(source, tuple) or not isinstance(source, Iterable):
        return True
    return any(hasattr(source, name) for name in _SINGLE_SOURCE_ATTRIBUTES)


def _batches(source: Any, options: Options) -> Iterator[Updates]:
    pieces = [source] if _is_single_source(source) else source
    for piece in pieces:
        if isinstance(piece, tuple) and len(piece) == 3:
            yield read_columns(*piece, options)
        else:
            yield from read_object(piece, options)
