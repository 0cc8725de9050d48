"""The sum of a command's files, here or on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from schatten._cli.files import InputFile, Inputs
from schatten._local.choice import Choice
from schatten._sketch import Sketch, absorb_on_all_cores
from schatten_readers.decode.dense import Dense, Piece
from schatten_readers.decode.keys import indexed
from schatten_readers.inputs import errors_prefixed
from schatten_readers.options import Options
from schatten_sketches.encoding import file
from schatten_sketches.errors import InvalidInput, Unavailable, printable
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.state.triangle import Triangle

if TYPE_CHECKING:
    from schatten._local.bulk import Bulk

MAX_RTOL = 0.5  # numpy's rule would give rank 0 to a matrix of ten million rows
_AS_GIVEN = Choice({})


class Total(NamedTuple):
    state: State
    rtol: float | None = None
    """numpy's default rank tolerance, if the input was a dense matrix in less than double precision."""


def sum_of(
    inputs: Inputs, options: Options, scheduler: str | None, choice: Choice = _AS_GIVEN, reduce: bool = False
) -> Total:
    """Return the sum of the inputs.

    With `reduce` and no cluster, a dense matrix whose width fits the size is reduced to a `Triangle`, and not sketched.
    """
    if scheduler:
        with on_cluster(inputs, options, scheduler) as bulk:
            return Total(bulk.total(choice.limit))
    growing = _Sum(inputs, options.spec, choice, reduce)
    for source in inputs.files(options):
        growing.add(source)
    return growing.total()


class _Sum:
    def __init__(self, inputs: Inputs, spec: Spec, choice: Choice, reduce: bool) -> None:
        self._inputs, self._spec, self._state = inputs, spec, State.zero(spec, choice.limit)
        self._on_batch = choice.on_batch
        self._may_reduce = reduce and not (spec.traits.semidefinite or spec.traits.sampled or spec.symmetric)
        self._triangle: Triangle | None = None
        self._longer_side, self._type = 0, np.finfo(float)

    def total(self) -> Total:
        state = self._triangle.state() if self._triangle else self._state
        rtol = max(self._longer_side * float(np.finfo(np.float32).eps), float(self._type.eps))
        return Total(state, min(rtol, MAX_RTOL) if self._type.bits < 64 else None)

    def add(self, source: InputFile) -> None:
        stored = source.sketch()
        if stored is not None:
            self._stop_reducing()
            self._state.absorb(stored)
            return
        with errors_prefixed(source.name):
            for batch in source.batches_of(self._unreduced(source)):
                absorb_on_all_cores(self._state, indexed(batch))
                self._on_batch(self._state)

    def _unreduced(self, source: InputFile) -> Iterator[Piece]:
        for piece in filter(len, source.pieces("reading")):
            if not isinstance(piece, Dense) or not self._reduced(piece, source):
                self._stop_reducing()
                yield piece

    def _reduced(self, piece: Dense, source: InputFile) -> bool:
        """Append a dense piece to the triangle if possible, and return whether it was."""
        height, width = piece.first + len(piece), piece.values.shape[1]
        self._longer_side = max(self._longer_side, height, width)
        if piece.values.dtype.kind == "f" and 8 * piece.values.itemsize < self._type.bits:
            self._type = np.finfo(piece.values.dtype)
        if self._may_reduce and not self._triangle:
            parts_of_one = len(self._inputs.names) == 1 and (len(self._inputs) == 1 or source.options.notes.height)
            shaped = self._spec.shape is None or self._spec.shape[1] in (None, width)
            if parts_of_one and shaped and 0 < width <= self._spec.sizes[1]:
                self._triangle = Triangle(width)
        if not self._triangle or width != self._triangle.width:
            return False
        if height > self._spec.lengths[0] and not self._spec.traits.takes_rows:
            raise InvalidInput(f"it has more rows than the shape's {self._spec.lengths[0]:,}")
        self._triangle.append(piece.rows(self._spec).values)
        return True

    def _stop_reducing(self) -> None:
        if self._triangle:
            raise InvalidInput(
                f"the rows before it have {self._triangle.width} values each, and it is not more of those"
            )
        self._may_reduce = False


@contextmanager
def on_cluster(inputs: Inputs, options: Options, scheduler: str) -> Iterator["Bulk"]:
    from schatten._local.bulk import Bulk

    if "-" in inputs.names:
        raise InvalidInput("a cluster cannot read standard input: leave out --scheduler")
    with _connect(scheduler) as client:
        yield Bulk(inputs.names, options, client)
    inputs.report(", ".join(inputs.names), options.notes)


def _connect(scheduler: str) -> Any:
    """Return a client of the Dask cluster that --scheduler names."""
    from distributed import Client

    from schatten_service.http.problems import validated
    from schatten_service.settings import DaskSettings

    with validated("a SCHATTEN_DASK_TLS_* variable is wrong: "):
        security = DaskSettings(scheduler=scheduler).security() if scheduler.startswith("tls://") else None
    try:
        return Client(scheduler, timeout=10, security=security)
    except (OSError, ValueError, TypeError) as error:
        raise Unavailable(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None


def write_sketch(sketch: Sketch, path: Path, detail: file.Detail) -> None:
    with errors_prefixed(path):
        path.write_bytes(sketch.to_bytes(detail, compress=path.suffix == ".zst"))
    entries = None if detail == "values" else sketch._state.entries
    holding = f", with the {len(entries):,} entries themselves (--detail values leaves them out)" if entries else ""
    print(f"{printable(path)}: a sketch of {sketch.updates:,} updates{holding}")
