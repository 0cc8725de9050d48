"""Pushing a file as a whole. Its source's position says which of its records the service has, and the rest are sent."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from schatten._cli.files import InputFile
from schatten._client.sending import Extent
from schatten._client.target import Post, Sent, Target
from schatten._client.wire import posts_of, sketch_post
from schatten._follow.fingerprints import Contents, Fingerprint, hashed, runs_of
from schatten._follow.log_file import LogFile
from schatten._follow.position import Pushed
from schatten._follow.snapshot import FirstBytes, snapshot_of, start_of_cut_line
from schatten._follow.sources import FileSource, FileSources, spellings_of
from schatten_readers.inputs import errors_prefixed
from schatten_sketches.batch import Batch, Rows
from schatten_sketches.errors import Conflict, printable
from schatten_sketches.state import State
from schatten_sketches.timeline.windows import Windowing

MAX_FINGERPRINTS = 3  # fingerprints kept for one path, so that a script that pushes it in several ways can be run again


def paths_of(file: InputFile, key: str | None, repeat: int) -> list[str]:
    """Return the paths by which a file's source may be named. A pipe has a source only under a key.

    A file that one command names twice counts twice, so each `repeat` has a source of its own.
    """
    paths = spellings_of(Path(file.name)) if Path(file.name).is_file() else [file.name] if key else []
    return [f"{path} ({repeat + 1})" if repeat else path for path in paths]


class _Earlier(NamedTuple):
    """The records at the start of a file that, according to a source, have been sent."""

    source: FileSource
    half_written: Batch | None = None
    """The updates sent after them from a half-written line that has since been completed. They must be undone."""


class WholeFile:
    """One file of a push. The constructor reads and checks the file, and finds out how much of it has been sent."""

    def __init__(
        self, file: InputFile, paths: list[str], sources: FileSources, key: str | None, extent: Extent
    ) -> None:
        self._key, self._time, self._first_row = key, file.options.time, file.options.first_row
        self._notes = file.options.notes
        self._sent = Fingerprint()
        """The fingerprint of the file's first records, which an earlier push or a follower has sent."""
        self._half_written: Batch | None = None
        candidates, renamed = _sources_of(Path(file.name), paths, sources)
        own = [one for one in candidates if one.name in map(sources.name_for, paths)]
        self._source = own[0] if own else FileSource(sources.name_for(paths[-1])) if paths else None
        with errors_prefixed(file.name):
            marks = [mark for one in (*candidates, *renamed) for mark in one.position.marks]
            is_regular = Path(file.name).is_file()
            self._snapshot = snapshot_of(Path(file.name), file.options, marks) if is_regular else None

        earlier = dict[Fingerprint, _Earlier]()
        for source in (*candidates, *filter(self._has_a_mark_here, renamed)):
            earlier = self._sent_by(source, file) | earlier
        batches = extent.including(self._batches(file, "checking"))
        if earlier:
            self._records = self._compare(file.name, batches, earlier)
        else:
            self._records = sum(1 if isinstance(batch, State) else len(batch) for batch in batches)
        if self._sent in earlier:
            source, self._half_written = earlier[self._sent]
            if source not in renamed:  # the source for a former name stays with the next file of that name
                self._source = source
            _require_finished(file.name, source, allow_unfinished=source not in renamed)
        self.had_other_contents = bool(own and self._records and not self._sent.records)

    @property
    def _pushed(self) -> Pushed | None:
        return self._source.position.pushed if self._source else None

    def _batches(self, file: InputFile, doing: str) -> Iterator[Batch | State]:
        state = file.sketch()
        if state is not None:
            yield state
        else:
            yield from (_first_bytes(file, self._snapshot.end.offset) if self._snapshot else file).batches(doing)

    def _has_a_mark_here(self, source: FileSource) -> bool:
        return self._snapshot is not None and not self._snapshot.earlier.isdisjoint(source.position.marks)

    def _sent_by(self, source: FileSource, file: InputFile) -> dict[Fingerprint, _Earlier]:
        """Return the prefixes of the file that a source has sent, by fingerprint.

        A follower's position counts bytes, so those bytes are read again to find their records.
        """
        pushed = source.position.pushed
        sent = dict.fromkeys(pushed.fingerprints if pushed else (), _Earlier(source))
        if self._snapshot is None or not self._has_a_mark_here(source) or (pushed and not pushed.is_marked):
            return sent
        offset = max(mark.offset for mark in self._snapshot.earlier.intersection(source.position.marks))
        line_start = start_of_cut_line(file.stream, offset)
        if line_start is not None:
            whole_lines, _ = self._read_start(file, line_start)
            with_half, half_written = self._read_start(file, offset, whole_lines.records)
            if not pushed or with_half in sent:
                return {whole_lines: _Earlier(source, half_written)}
        return sent if pushed else {self._read_start(file, offset)[0]: _Earlier(source)}

    def _read_start(self, file: InputFile, size: int, cut: int = 0) -> tuple[Fingerprint, Batch | None]:
        """Return the fingerprint of a file's first bytes, and their last batch if it begins after `cut` records."""
        start = _first_bytes(replace(file, options=file.options.with_empty_notes()), size)
        contents, last = Contents(), None
        for batch, hashes in hashed(start.batches("checking"), self._key, [cut]):
            last = batch if contents.fingerprint.records == cut and isinstance(batch, Batch) else None
            contents = contents.with_batch(batch, hashes)
        return contents.fingerprint, last

    def _compare(self, name: str, batches: Iterable[Batch | State], earlier: dict[Fingerprint, _Earlier]) -> int:
        """Find the longest prefix of the file that has been sent, and return the file's total number of records."""
        pushed, contents, overlaps = self._pushed, Contents(), False
        sample = np.array(pushed.sample if pushed else (), np.uint64)
        for batch, hashes in hashed(batches, self._key, cuts=[one.records for one in earlier]):
            contents = contents.with_batch(batch, hashes)
            overlaps = overlaps or bool(np.isin(runs_of(batch, hashes), sample).any())
            if contents.fingerprint in earlier:
                self._sent = contents.fingerprint

        if self._sent not in earlier:
            if pushed and pushed.first_row != self._first_row:
                raise _would_count_twice(name, "now begins at another row, since a table before it has come or changed")
            if overlaps or any(not source.position.pushed for source, _ in earlier.values()):
                raise _would_count_twice(name, "has changed in other ways than by growing")
        return contents.fingerprint.records

    def send(self, file: InputFile, target: Target, windowing: Windowing | None) -> Sent:
        """Read the file again, and send what is missing."""
        self._require_unchanged(file)
        sent, pushed, before = self._sent, self._pushed, self._source
        is_latest = pushed is not None and pushed.fingerprints[-1] == sent
        first_unfinished, posted = pushed.unfinished if pushed and is_latest and pushed.unfinished else (-1, 0)
        if self._half_written is not None:
            (post,) = self._posts(_negated(self._half_written), windowing)
            self._send(target, post, Contents(sent), None)

        contents, total, added = Contents(), 0, 0
        for batch, hashes in hashed(self._batches(file, "sending"), self._key, [first_unfinished, sent.records]):
            first, contents = contents.fingerprint.records, contents.with_batch(batch, hashes)
            total += len(batch)
            is_unfinished = first == first_unfinished
            if (is_unfinished or contents.fingerprint.records == sent.records) and contents.fingerprint != sent:
                raise _changed(file)
            if is_unfinished or first >= sent.records:
                posts = self._posts(batch, windowing)
                for count, post in list(enumerate(posts, 1))[posted if is_unfinished else 0 :]:
                    added += self._send(target, post, contents, (first, count) if count < len(posts) else None)

        is_unmarked = before and self._snapshot and self._snapshot.end not in before.position.marks
        if self._source is before and total and is_unmarked and not (pushed and pushed.unfinished):
            # The records are the same, but the file has another name or other bytes.
            self._send(target, target.empty_post(), contents, None)
        return Sent(total, total - added)

    def _require_unchanged(self, file: InputFile) -> None:
        path = Path(file.name)
        if self._snapshot:
            with errors_prefixed(file.name), closing(LogFile(path, path.stat())) as now:
                if not now.has(self._snapshot.end):
                    raise _changed(file)

    def _posts(self, batch: Batch | State, windowing: Windowing | None) -> list[Post]:
        if isinstance(batch, State):
            return [sketch_post(batch, self._time)]
        posts = posts_of([batch], windowing, self._time)
        return [post._replace(column_names=self._notes.column_names) for post in posts]

    def _send(self, target: Target, post: Post, contents: Contents, unfinished: tuple[int, int] | None) -> int:
        """Send one request that also records `contents` in the source's position. Return the number of updates."""
        if self._source is None:
            return target.send([post], key=None).accepted
        position, pushed = self._source.position, self._pushed
        finished = pushed.fingerprints[: -1 if pushed.unfinished else None] if pushed else ()
        fingerprints = (*(one for one in finished if one != self._sent), contents.fingerprint)[-MAX_FINGERPRINTS:]
        pushed = Pushed(fingerprints, contents.sample, unfinished, first_row=self._first_row)
        if self._snapshot and contents.fingerprint.records == self._records and not unfinished:
            position, pushed = self._snapshot.position_after(position), pushed._replace(is_marked=True)
        self._source, sent = self._source.advanced(target, position._replace(pushed=pushed), post)
        self._sent = contents.fingerprint
        return sent.accepted


def _sources_of(path: Path, paths: list[str], sources: FileSources) -> tuple[list[FileSource], list[FileSource]]:
    """Return the sources that may stand for a file under its present names, and those of names that it has had."""
    present, former = sources.candidates(paths), list[FileSource]()
    if path.is_file() and paths == spellings_of(path):
        for other_path, source in sources.with_inode(path.stat().st_ino).items():
            if source not in present:
                (present if other_path.exists() and other_path.samefile(path) else former).append(source)
    return present, former


def _require_finished(name: str, source: FileSource, allow_unfinished: bool) -> None:
    pushed = source.position.pushed
    if pushed and (pushed.cluster_run or (pushed.unfinished and not allow_unfinished)):
        how = "with --scheduler" if pushed.cluster_run else f"of {source.name}"
        raise Conflict(
            printable(f"{name} is part of a push {how} that has not ended: run that again, or give a new --key")
        )


def _first_bytes(file: InputFile, size: int) -> InputFile:
    return replace(file, stream=FirstBytes(file.stream, file.name, size))


def _negated(batch: Batch) -> Batch:
    return replace(batch, sign=-1) if isinstance(batch, Rows) else replace(batch, deltas=-1.0 * batch.deltas)


def _would_count_twice(name: str, change: str) -> Conflict:
    return Conflict(
        f"{printable(name)} holds updates that were sent before, but {change}, so they would count twice. Push it to "
        "a new matrix; or to add all of it, give a new --key"
    )


def _changed(file: InputFile) -> Conflict:
    return Conflict(f"{printable(file.name)} has changed while it was being sent: push it again")
