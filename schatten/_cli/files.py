"""The files that a command is given: sketch files, and updates with a progress bar."""

import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from schatten._inputs import any_batches, rereadable
from schatten._sketch import Sketch
from sketches import file
from sketches.batch import Batch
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

    def sketch(self, spec: Spec) -> State | None:
        """The sketch in it, if it is a sketch file. It must have this spec."""
        stream, length = self._rewound(), len(file.MAGIC) + 4
        if not file.is_sketch(stream.read(length) if stream.seekable() else stream.peek(length)):
            return None
        with blamed(self.name):
            state = file.from_bytes(self._rewound().read())
        try:
            spec.require_equal(state.spec)
        except Conflict as error:
            raise Conflict(f"{printable(self.name)}: {error}") from None
        return state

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


def spec_for(names: list[str], given: dict[str, Any]) -> Spec:
    """The given fields, over those of the first sketch file."""
    for name in files_named(names):
        if name == "-" and not sys.stdin.buffer.seekable():
            if file.is_sketch(head := sys.stdin.buffer.peek(4096)):  # type: ignore[union-attr]
                return replace(file.spec_in(head), **given)
        elif Path(name).is_file():
            with blamed(name), Path(name).open("rb") as stream:
                if file.is_sketch(head := stream.read(4096)):
                    return replace(file.spec_in(head), **given)
    return Spec(**given)


@dataclass(frozen=True)
class Reading:
    base: int | None
    columns: str | None
    scheduler: str | None

    def options(self, spec: Spec) -> Options:
        return Options(spec, self.base, self.columns)

    def sketch(self, names: list[str], spec: Spec, limit: int | None = None) -> Sketch:
        """The sum of the files. It holds up to `limit` entries, in place of the spec's own number."""
        if self.scheduler:
            return self._on_cluster(names, spec, limit)
        sketch = Sketch._of(State.zero(spec, limit))
        for name in files_named(names):
            with opened(name) as source:
                if (state := source.sketch(spec)) is not None:
                    sketch._state.absorb(state)
                    continue
                for batch in source.batches(self.options(spec), "reading"):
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

    def _on_cluster(self, names: list[str], spec: Spec, limit: int | None) -> Sketch:
        from schatten._bulk import sum_of_partitions
        from schatten._cli.cluster import connected

        if "-" in names:
            raise InvalidInput("a cluster cannot read standard input: leave out --scheduler")
        with connected(str(self.scheduler)) as client:
            return Sketch._of(sum_of_partitions(names, self.options(spec), client, limit))


def write_sketch(sketch: Sketch, path: Path, detail: file.Detail) -> None:
    with blamed(path):
        path.write_bytes(sketch.to_bytes(detail))
    entries = None if detail == "values" else sketch._state.entries
    holding = f", with the {len(entries):,} entries themselves (--detail values leaves them out)" if entries else ""
    print(f"{printable(path)}: a sketch of {sketch.updates:,} updates{holding}")
