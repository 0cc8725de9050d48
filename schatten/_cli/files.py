"""The files that a command is given: sketch files, and updates with a progress bar."""

import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from schatten._inputs import any_batches, rereadable
from schatten._sketch import Sketch
from sketches import file
from sketches.batch import Batch, Updates
from sketches.errors import Conflict, InvalidInput, printable
from sketches.readers import blamed
from sketches.readers.checks import Options
from sketches.readers.folders import files_named
from sketches.spec import Spec
from sketches.state import State

Result = TypeVar("Result")


class InputFile:
    """A file that can be read more than once, or a pipe that is read once."""

    def __init__(self, name: str, stream: Any) -> None:
        self.name, self._stream = name, stream

    def _rewound(self) -> Any:
        if self._stream.seekable():
            self._stream.seek(0)
        return self._stream

    def sketch(self) -> State | None:
        """The sketch in it, if it is a sketch file."""
        stream, length = self._rewound(), len(file.MAGIC) + 4
        head = stream.read(length) if stream.seekable() else stream.peek(length)
        with blamed(self.name):
            return file.from_bytes(self._rewound().read()) if file.is_sketch(head) else None

    def digest(self) -> str:
        return hashlib.file_digest(self._rewound(), "sha256").hexdigest()

    def batches(self, options: Options, doing: str) -> Iterator[Batch]:
        size = self._stream.seek(0, 2) if self._stream.seekable() else None
        text = TextColumn("{task.description}", markup=False)
        console, count, started = Console(stderr=True), 0, time.monotonic()
        columns = (text, BarColumn(), TextColumn("{task.fields[rate]}"), TimeRemainingColumn())
        with Progress(*columns, console=console, transient=True, disable=not sys.stderr.isatty()) as progress:
            task = progress.add_task(f"{doing} {printable(Path(self.name).name)}", total=size, rate="")
            for batch in any_batches(self._rewound(), options):
                yield batch
                count += len(batch)
                rate = f"{count:,} updates, {count / (time.monotonic() - started) / 1e6:.2f} M/s"
                progress.update(task, completed=self._stream.tell() if size else 0, rate=rate)


@contextmanager
def opened(name: str, twice: bool = False) -> Iterator[InputFile]:
    with ExitStack() as stack:
        with blamed(name):
            stream: Any = sys.stdin.buffer if name == "-" else stack.enter_context(Path(name).open("rb"))
            if twice and not stream.seekable():
                stream = stack.enter_context(rereadable(stream))()
        yield InputFile("<stdin>" if name == "-" else name, stream)


def spec_for(names: list[str], given: dict[str, Any]) -> tuple[Spec, bool]:
    """The given fields, over those of the first sketch file; and whether there is one."""
    for name in files_named(names):
        if name == "-" and not sys.stdin.buffer.seekable():
            if file.is_sketch(head := sys.stdin.buffer.peek(4096)):  # type: ignore[union-attr]
                return replace(file.spec_in(head), **given), True
        elif Path(name).is_file():
            with blamed(name), Path(name).open("rb") as stream:
                if file.is_sketch(head := stream.read(4096)):
                    return replace(file.spec_in(head), **given), True
    return Spec(**given), False


@dataclass(frozen=True)
class Reading:
    base: int | None
    columns: str | None
    scheduler: str | None

    def options(self, spec: Spec) -> Options:
        return Options(spec, self.base, self.columns)

    def sketch(self, names: list[str], spec: Spec, prefer_exact: bool = False) -> Sketch:
        """The sum of the files. If exact answers are preferred, a matrix that turns out to fit is kept whole."""
        if self.scheduler:
            return self._on_cluster(names, spec)
        whole = prefer_exact and spec.shape is None and spec.keys == "integer" and spec.kind in ("general", "psd")
        sketch = Sketch._of(State.zero(replace(spec, shape=spec.sizes) if whole else spec))
        for name in files_named(names):
            with opened(name) as source:
                if (state := source.sketch()) is not None:
                    try:
                        sketch = Sketch._of(sketch._state + state)
                    except Conflict as error:
                        raise Conflict(f"{printable(name)}: {error}") from None
                    continue
                for batch in source.batches(self.options(spec), "reading"):
                    if whole and isinstance(batch, Updates) and not _fits(batch, spec.sizes):
                        sketch, whole = Sketch._of(_hashed(sketch._state, spec)), False
                    sketch._absorb([batch])
        return Sketch._of(sketch._state)

    def by_passes(self, names: list[str], spec: Spec, twice: bool, estimate: Callable[[Any], Result]) -> Result:
        """Gives `estimate` a way to read the files' updates, once or time and again."""
        with ExitStack() as stack:
            sources = [stack.enter_context(opened(name, twice)) for name in files_named(names)]

            def read() -> Iterator[Batch]:
                for source in sources:
                    yield from source.batches(self.options(spec), "reading")

            try:
                return estimate(read)
            except InvalidInput as error:
                named = any(str(error).startswith(printable(source.name)) for source in sources)
                raise error if named else InvalidInput(f"{printable(', '.join(names))}: {error}") from None

    def _on_cluster(self, names: list[str], spec: Spec) -> Sketch:
        from schatten._bulk import sketch_partitions
        from schatten._cli.cluster import connected

        if "-" in names:
            raise InvalidInput("a cluster cannot read standard input: leave out --scheduler")
        with connected(str(self.scheduler)) as client:
            return sketch_partitions(names, client=client, base=self.base, columns=self.columns, **spec.to_dict())


def _fits(updates: Updates, sizes: tuple[int, int]) -> bool:
    return not len(updates) or (updates.rows.max() < sizes[0] and updates.cols.max() < sizes[1])


def _hashed(whole: State, spec: Spec) -> State:
    """By linearity, sketching the entries so far is the same as sketching the updates that made them."""
    matrix = whole.values[: spec.sizes[0] * spec.sizes[1]].reshape(spec.sizes)
    state = State.zero(replace(spec, symmetric=False))
    rows, cols = np.nonzero(matrix)
    state.absorb(Updates(rows, cols, matrix[rows, cols]))
    return replace(whole, spec=spec, values=state.values, rounding=whole.rounding + state.rounding)


def write_sketch(sketch: Sketch, path: Path) -> None:
    with blamed(path):
        path.write_bytes(sketch.to_bytes())
    print(f"{printable(path)}: a sketch of {sketch.updates:,} updates")
