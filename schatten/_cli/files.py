"""A command's input files, read with a progress bar and a report of how each was interpreted."""

import copy
import io
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from schatten._cli.terminal import progress
from schatten_readers.compression import decompressed, unpacked_whole
from schatten_readers.decode.dense import Piece, as_updates
from schatten_readers.folders import among_shell_matches, files_named
from schatten_readers.formats import parser_errors_reported
from schatten_readers.inputs import errors_prefixed, pieces_in
from schatten_readers.notes import Notes
from schatten_readers.options import Options
from schatten_readers.rows import as_rows
from schatten_readers.source import BLOCK, Source
from schatten_readers.specs import retry_with_text_keys, width_of_vectors
from schatten_readers.symmetry import Symmetry
from schatten_sketches.batch import Batch
from schatten_sketches.encoding import file
from schatten_sketches.errors import Conflict, InvalidInput, printable
from schatten_sketches.machine import reuse_buffers
from schatten_sketches.spec import Spec
from schatten_sketches.state import State

MANY_FILES = 5  # with more files than this, a warning is shown only for the first file that has it

Result = TypeVar("Result")


class Pipe(io.RawIOBase):
    """A stream that can be rewound, because it buffers what is read for as long as `keeping` is true."""

    def __init__(self, stream: Any, name: str, kept: Any) -> None:
        self.name, self._stream, self._kept, self.keeping = name, stream, kept, True

    def read(self, size: int = -1) -> bytes:
        data = self._kept.read(size)
        if data:
            return data
        data = self._stream.read(size)
        if self.keeping:
            self._kept.write(data)
        return data

    def rewind(self) -> None:
        self._kept.seek(0)


@dataclass
class InputFile:
    name: str
    stream: Any
    options: Options
    inputs: "Inputs"

    def _blocks(self) -> Iterator[bytes]:
        self._rewind()
        return iter(lambda: self.stream.read(BLOCK), b"")

    def _rewind(self) -> None:
        if isinstance(self.stream, Pipe):
            self.stream.rewind()
        else:
            self.stream.seek(0)

    def spec(self) -> Spec | None:
        """Return the spec of a sketch file, or None for any other file."""
        with errors_prefixed(self.name):
            head = self._unpacked_head()
            return file.spec_in(head) if file.is_sketch(head) else None

    def _unpacked_head(self) -> bytes:
        """Return the first decompressed bytes, or no bytes if the file is damaged: the reader reports that later."""
        self._rewind()
        with suppress(InvalidInput), parser_errors_reported():
            return decompressed(Source(self.stream), None).head
        return b""

    def width_of_vectors(self) -> int | None:
        self._rewind()
        return width_of_vectors(self.stream, self.options)

    def sketch(self) -> State | None:
        """Return the state in a sketch file, or None for any other file. Its spec must equal that of the options."""
        if self.spec() is None:
            return None
        with errors_prefixed(self.name):
            state = file.from_bytes(unpacked_whole(b"".join(self._blocks())))
        try:
            self.options.spec.require_equal(state.spec)
        except Conflict as error:
            raise Conflict(f"{printable(self.name)}: {error}") from None
        return state

    def batches(self, doing: str) -> Iterator[Batch]:
        with errors_prefixed(self.name):
            yield from self.batches_of(self.pieces(doing))

    def batches_of(self, pieces: Iterator[Piece]) -> Iterator[Batch]:
        spec = self.options.spec
        return as_rows(pieces, spec) if spec.traits.takes_rows else as_updates(pieces, self.options)

    def pieces(self, doing: str) -> Iterator[Piece]:
        size = None if isinstance(self.stream, Pipe) else self.stream.seek(0, io.SEEK_END)
        self._rewind()
        count, started = 0, time.monotonic()
        with progress(f"{doing} {printable(Path(self.name).name)}", size) as advance:
            for piece in pieces_in(self.stream, self.options):
                if isinstance(self.stream, Pipe) and not self.inputs.twice:
                    self.stream.keeping = False
                self.inputs.say(self.name, self.options.notes.description)
                yield piece
                count += len(piece)
                speed = f"{count:,} records, {count / (time.monotonic() - started) / 1e6:.2f} M/s"
                advance(self.stream.tell() if size else 0, speed)
        self.inputs.report(self.name, self.options.notes)


class Inputs:
    """A context manager for iterating over input files. A pipe can be read in full again only with `twice`."""

    def __init__(self, names: list[str], twice: bool = False) -> None:
        reuse_buffers()
        self.names, self.twice = names, twice
        self._files = {name: list(files_named([name])) for name in among_shell_matches(names)}
        self._pipes: dict[str, Pipe] = {}
        self._printed: set[str] = set()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __len__(self) -> int:
        return sum(map(len, self._groups))

    @property
    def has_pipes(self) -> bool:
        return not all(name != "-" and Path(name).is_file() for group in self._groups for name in group)

    @property
    def _groups(self) -> list[list[str]]:
        return [self._files[name] for name in self.names if name in self._files]

    def only(self, names: list[str]) -> "Inputs":
        """Return the inputs with these names. They share this object's context."""
        part = copy.copy(self)
        part.names = names
        return part

    def among(self, files: list[str]) -> "Inputs":
        """Return some of the files that the folders and patterns expand to. They share this object's context."""
        part = self.only(files)
        part._files = {file: [file] for file in files}
        return part

    def files(self, options: Options) -> Iterator[InputFile]:
        """Yield the files, opened one at a time, since a folder may hold very many.

        The dense tables of one folder are stacked vertically.
        """
        for group in self._groups:
            first_row, stacked = 0, Symmetry() if len(group) > 1 else None
            for name in group:
                own = replace(options, first_row=first_row, stacked=stacked, notes=Notes())
                with self._opened(name) as stream:
                    yield InputFile("<stdin>" if name == "-" else name, stream, own, self)
                first_row += own.notes.height
            if stacked:
                with errors_prefixed(Path(group[0]).parent):
                    stacked.require_symmetric_or_triangular()

    def width_of_vectors(self, options: Options) -> int | None:
        return next((source.width_of_vectors() for source in self.files(options)), None)

    def _opened(self, name: str) -> Any:
        with errors_prefixed(name):
            if name != "-" and Path(name).is_file():
                return Path(name).open("rb")
            if name not in self._pipes:
                stream = sys.stdin.buffer if name == "-" else self._stack.enter_context(Path(name).open("rb"))  # noqa: SIM115
                kept = self._stack.enter_context(tempfile.SpooledTemporaryFile(4 * BLOCK))  # noqa: SIM115
                self._pipes[name] = Pipe(stream, "<stdin>" if name == "-" else name, kept)
        return nullcontext(self._pipes[name])

    def with_spec(self, given: dict[str, Any], work: Callable[[Spec], Result]) -> Result:
        """Run `work` with the spec of the first sketch file, or else the default, overridden by the given fields.

        If neither sets the type of the keys, it is detected from the files.
        """

        def may_retry() -> bool:
            return not (stored or "keys" in given) and all(pipe.keeping for pipe in self._pipes.values())

        stored = next(filter(None, (source.spec() for source in self.files(Options(Spec())))), None)
        return retry_with_text_keys(work, replace(stored, **given) if stored else Spec.of(given), may_retry)

    def say(self, name: str, text: str, once_for_all: bool = True) -> None:
        """Print a note about a file once. With `once_for_all`, the same note is not repeated for other files."""
        line = printable(f"{name}: {text}")
        identity = text if once_for_all else line
        if text and identity not in self._printed:
            self._printed.add(identity)
            print(line, file=sys.stderr, flush=True)

    def report(self, name: str, notes: Notes) -> None:
        self.say(name, notes.description)
        for warning in notes.warnings:
            self.say(name, warning, once_for_all=len(self) > MANY_FILES)
        for line in [f"where left out {notes.filtered:,} of the records"] * bool(notes.filtered) + notes.left_out:
            self.say(name, line, once_for_all=False)
