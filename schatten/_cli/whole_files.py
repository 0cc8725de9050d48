"""Pushing a file as a whole. Its source's position says which of its records the service has, and the rest are sent."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from schatten._cli.files import InputFile
from schatten._client.sending import Extent
from schatten._client.target import Post, Sent, Target
from schatten._client.wire import posts_of, sketch_post
from schatten._follow.files import LogFile
from schatten._follow.fingerprints import Contents, Fingerprint, hashed
from schatten._follow.position import Position, Pushed
from schatten._follow.snapshot import FirstBytes, snapshot_of
from schatten._follow.sources import FileSource, FileSources, spellings_of
from sketches.batch import Batch
from sketches.errors import Conflict, printable
from sketches.readers import blamed
from sketches.state import State
from sketches.timeline.windows import Windowing

REMEMBERED = 3  # contents that one path has had, so that a script which pushes it in several ways can be run again
MUCH_THE_SAME = 3 / 4  # of the sample of an earlier push


def paths_of(file: InputFile, key: str | None, repeat: int) -> list[str]:
    """Return the paths by which a file's source may be named. A pipe has a source only under a key.

    A file that one command names twice counts twice, so each `repeat` has a source of its own.
    """
    paths = spellings_of(Path(file.name)) if Path(file.name).is_file() else [file.name] if key else []
    return [f"{path} ({repeat + 1})" if repeat else path for path in paths]


class WholeFile:
    """One file of a push. Creating this reads and checks the file, and finds out how much of it has been sent."""

    def __init__(
        self, file: InputFile, paths: list[str], sources: FileSources, key: str | None, extent: Extent
    ) -> None:
        self._key, self._time = key, file.options.time
        candidates = sources.candidates(paths)
        own = [one for one in candidates if one.name in map(sources.name_for, paths)]
        self._source = own[0] if own else FileSource(sources.name_for(paths[-1])) if paths else None
        self._sent = Fingerprint()
        """The file's first records, which an earlier push or a follower has sent."""
        with blamed(file.name):
            marks = [mark for one in candidates for mark in one.position.marks]
            is_regular = Path(file.name).is_file()
            self._snapshot = snapshot_of(Path(file.name), file.options, marks) if is_regular else None

        earlier = {one: source for source in reversed(candidates) for one in self._fingerprints(file, source.position)}
        batches = extent.including(self._batches(file, "checking"))
        if earlier:
            self._records = self._compare(file.name, batches, earlier)
        else:
            self._records = sum(1 if isinstance(batch, State) else len(batch) for batch in batches)
        self.had_other_contents = bool(own and self._records and not self._sent.records)

    @property
    def _pushed(self) -> Pushed | None:
        return self._source.position.pushed if self._source else None

    def _batches(self, file: InputFile, doing: str) -> Iterator[Batch | State]:
        if (state := file.sketch()) is not None:
            yield state
        else:
            yield from (_first_bytes(file, self._snapshot.end.offset) if self._snapshot else file).batches(doing)

    def _fingerprints(self, file: InputFile, position: Position) -> Iterable[Fingerprint]:
        """Return what a position says has been sent. A follower counts bytes, so their records are read again."""
        if position.pushed:
            return position.pushed.fingerprints
        offsets = [mark.offset for mark in position.marks if self._snapshot and mark in self._snapshot.earlier]
        contents = Contents()
        if offsets:
            start = _first_bytes(replace(file, options=file.options.afresh()), max(offsets))
            for _, hashes in hashed(start.batches("checking"), self._key, self._time):
                contents = contents.plus(Contents.of(hashes))
        return [contents.fingerprint] if contents.fingerprint.records else []

    def _compare(self, name: str, batches: Iterable[Batch | State], earlier: dict[Fingerprint, FileSource]) -> int:
        """Find the longest start of the file that has been sent, and return the count of all its records."""
        sample = np.array(self._pushed.sample if self._pushed else (), np.uint64)
        contents, shared = Contents(), set[int]()
        for _, hashes in hashed(batches, self._key, self._time, cuts=[one.records for one in earlier]):
            contents = contents.plus(Contents.of(hashes))
            shared.update(hashes[np.isin(hashes, sample)].tolist())
            if contents.fingerprint in earlier:
                self._sent, self._source = contents.fingerprint, earlier[contents.fingerprint]

        is_much_the_same = bool(shared) and len(shared) >= MUCH_THE_SAME * len(sample)
        was_followed = any(not source.position.pushed for source in earlier.values())
        if not self._sent.records and (is_much_the_same or was_followed):
            raise Conflict(
                f"{printable(name)} holds updates that were sent before, but has changed in other ways than by "
                "growing, so they would count twice. Push it to a new matrix; or to add all of it, give a new --key"
            )
        if self._pushed and self._pushed.cluster_run:
            raise Conflict(
                f"{printable(name)} is part of a push with --scheduler that has not ended: run that again; or to add "
                "all of it, give a new --key"
            )
        return contents.fingerprint.records

    def send(self, file: InputFile, target: Target, windowing: Windowing | None) -> Sent:
        """Read the file again, and send what is missing."""
        self._require_unchanged(file)
        sent, pushed = self._sent, self._pushed
        is_latest = pushed is not None and pushed.fingerprints[-1] == sent
        first_unfinished, posted = pushed.unfinished if pushed and is_latest and pushed.unfinished else (-1, 0)
        contents, total, added = Contents(), 0, 0
        cuts = first_unfinished, sent.records
        for batch, hashes in hashed(self._batches(file, "sending"), self._key, self._time, cuts):
            first, contents = contents.fingerprint.records, contents.plus(Contents.of(hashes))
            total += len(batch)
            is_unfinished = first == first_unfinished
            if (is_unfinished or contents.fingerprint.records == sent.records) and contents.fingerprint != sent:
                raise _changed(file)
            if is_unfinished or first >= sent.records:
                posts = self._posts(batch, windowing)
                for count, post in list(enumerate(posts, 1))[posted if is_unfinished else 0 :]:
                    added += self._send(target, post, contents, (first, count) if count < len(posts) else None)
        if is_latest and self._snapshot and self._source and self._snapshot.end not in self._source.position.marks:
            # The records are the same, but a follower would not know these bytes.
            self._send(target, target.empty_post(), contents, None)
        return Sent(total, total - added)

    def _require_unchanged(self, file: InputFile) -> None:
        if self._snapshot:
            with blamed(file.name), closing(LogFile(Path(file.name), is_packed=False)) as now:
                if not now.has(self._snapshot.end):
                    raise _changed(file)

    def _posts(self, batch: Batch | State, windowing: Windowing | None) -> list[Post]:
        if isinstance(batch, State):
            return [sketch_post(batch, self._time)]
        return list(posts_of([batch], windowing, self._time))

    def _send(self, target: Target, post: Post, contents: Contents, unfinished: tuple[int, int] | None) -> int:
        """Send one request, with the position that says that the service has these contents. Return its updates."""
        if self._source is None:
            return target.send([post], key=None).accepted
        position, pushed = self._source.position, self._pushed
        finished = pushed.fingerprints[: -1 if pushed.unfinished else None] if pushed else ()
        fingerprints = (*(one for one in finished if one != self._sent), contents.fingerprint)[-REMEMBERED:]
        pushed = Pushed(fingerprints, contents.sample, unfinished)
        if self._snapshot and contents.fingerprint.records == self._records and not unfinished:
            position, pushed = self._snapshot.position_after(position), pushed._replace(is_marked=True)
        position = position._replace(pushed=pushed)
        accepted = target.advance(self._source.name, self._source.stored, position.to_text(), post)
        self._source, self._sent = FileSource(self._source.name, position.to_text(), position), contents.fingerprint
        return accepted


def _first_bytes(file: InputFile, size: int) -> InputFile:
    return replace(file, stream=FirstBytes(file.stream, file.name, size))


def _changed(file: InputFile) -> Conflict:
    return Conflict(f"{printable(file.name)} has changed while it was being sent: push it again")
