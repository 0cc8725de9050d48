"""The data directory as a whole: its lock, its format, and the order of writes that makes each change atomic.

The catalog is the truth. A file is on disk before the catalog names it, and is removed only after the catalog has
ceased to; so whatever a crash leaves over is garbage, and is swept away at the next start.
"""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from service.store.catalog import Catalog, Entry, Receipt
from service.store.disk import Damaged, sync_directory, write_atomically
from service.store.log import Location, Record, Segment
from sketches import file
from sketches.errors import Conflict, InvalidInput, SchattenError
from sketches.state import State

FORMAT = 1
_FORMAT_LINE = "schatten data directory, format {}\n"


class Store:
    """Its methods block. The log's must not run together, nor must `add`, `remove` and `checkpoint`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as stack:
            for folder in ("log", "checkpoints"):
                (path / folder).mkdir(parents=True, exist_ok=True)
            try:
                fcntl.flock(stack.enter_context((path / "lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Conflict(f"another coordinator is using {path}: stop it, or choose another --data-dir") from None
            self._prepare()
            self.catalog = stack.enter_context(closing(Catalog(path / "catalog.db", fresh=False)))
            entries, numbers = self.catalog.load()
            self.entries = {entry.id: entry for entry in entries}
            self.segments = {number: Segment(self._segment_path(number)) for number in numbers}
            stack.callback(lambda: self.log.close())
            self.close = stack.pop_all().close

    def _prepare(self) -> None:
        marker = self.path / "format"
        if marker.exists():
            if (found := marker.read_text(errors="replace")) == _FORMAT_LINE.format(FORMAT):
                return
            if found.startswith(_FORMAT_LINE[:-3]):
                raise SchattenError(f"{marker} says {found.strip()!r}, but this release reads format {FORMAT}: upgrade")
            raise Damaged(marker, "it does not name a format")
        if any((self.path / "checkpoints").iterdir()) or any(
            f.stat().st_size > 64 for f in (self.path / "log").iterdir()
        ):
            raise Damaged(marker, "it is missing, though the directory holds data")
        (self.path / "catalog.db").unlink(missing_ok=True)  # a first start may have been cut short
        Segment.create(self._segment_path(1))
        Catalog(self.path / "catalog.db", fresh=True).close()
        write_atomically(marker, [_FORMAT_LINE.format(FORMAT).encode()])
        sync_directory(self.path.resolve().parent)

    def _segment_path(self, number: int) -> Path:
        return self.path / "log" / f"{number:012}.log"

    def _sketch_path(self, entry: Entry) -> Path:
        return self.path / "checkpoints" / f"{entry.id}-{entry.version}.sketch"

    def load(self, entry: Entry) -> State:
        if not entry.version:
            return State.zero(entry.spec)
        path = self._sketch_path(entry)
        try:
            state = file.from_bytes(path.read_bytes())
            entry.spec.require_equal(state.spec)
        except (InvalidInput, Conflict, FileNotFoundError) as error:
            raise Damaged(path, "it is missing" if isinstance(error, OSError) else error) from None
        return state

    def recover(self) -> Iterator[tuple[Record, Location]]:
        """The records of living matrices, checked to run on from their checkpoints without a hole."""
        versions = {entry.id: entry.version for entry in self.entries.values()}
        for segment in self.segments.values():
            for record, location in segment.recover(last=segment is self.log):
                if record.matrix in versions:
                    if record.version > (known := versions[record.matrix]) + 1:
                        raise Damaged(
                            segment.path, f"batch {known + 1} of {self.entries[record.matrix].name} is missing"
                        )
                    versions[record.matrix] = max(known, record.version)
                    yield record, location
        self._sweep()

    @property
    def log(self) -> Segment:
        return self.segments[max(self.segments)]

    @property
    def log_bytes(self) -> int:
        return sum(segment.size for segment in self.segments.values())

    def rotate(self) -> int:
        """Seals the log's segment. Returns the number of the one that later records go to."""
        number = max(self.segments)
        if self.log.size:
            self.log.mend()
            self.log.close()
            segment = Segment.create(self._segment_path(number := number + 1))
            self.catalog.extend_log(number)
            self.segments = self.segments | {number: segment}
        return number

    def add(self, name: str, state: State, version: int, receipts: dict[bytes, Receipt]) -> Entry:
        entry = Entry(self.catalog.next_id(), name, state.spec, version)
        if version:
            write_atomically(self._sketch_path(entry), file.to_parts(state))
        self.catalog.add(entry, receipts)
        self.entries[entry.id] = entry
        return entry

    def remove(self, matrix: int) -> None:
        self.catalog.remove(matrix)
        self._sketch_path(self.entries.pop(matrix)).unlink(missing_ok=True)

    def checkpoint(
        self,
        totals: dict[int, tuple[State, int]],
        receipts: dict[tuple[int, bytes], Receipt],
        first: int,
        expired: float,
    ) -> None:
        """Saves totals and receipts that cover every segment before `first`, and drops those segments."""
        entries = {key: self.entries[key]._replace(version=totals[key][1]) for key in totals if key in self.entries}
        try:
            for key, entry in entries.items():
                write_atomically(self._sketch_path(entry), file.to_parts(totals[key][0]))
        except OSError:
            self._sweep()
            raise
        self.catalog.checkpoint(entries.values(), receipts, first, expired)
        self.entries |= entries
        self.segments = {number: segment for number, segment in self.segments.items() if number >= first}
        self._sweep()

    def _sweep(self) -> None:
        live = {*map(self._sketch_path, self.entries.values()), *(segment.path for segment in self.segments.values())}
        for pattern in ("log/*.log", "log/*.log.tmp", "checkpoints/*.sketch", "checkpoints/*.sketch.tmp"):
            for path in set(self.path.glob(pattern)) - live:
                path.unlink()
