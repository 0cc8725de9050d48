"""Pushing files that a Dask cluster reads.

Their updates arrive as sums over all the files, so no batch can move one file's position. Each file's position
first names a *run*, which is a source that counts the requests. When the run has ended, each position says so.
"""

import json
import uuid
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from schatten._cli.destination import Destination
from schatten._client.sending import Extent
from schatten._client.target import Sent, Target
from schatten._follow.fingerprints import Contents, hashed
from schatten._follow.position import Position, Pushed
from schatten._follow.sources import FileSource, FileSources, spellings_of
from schatten._local.bulk import Bulk
from schatten_sketches.batch import Batch
from schatten_sketches.errors import Conflict

# A run's final position. Until then, its position is the digest of its sums and the number of requests sent.
ENDED = "ended"


def _contents_and_windows(key: str | None, extent: Extent, batches: Iterator[Batch]) -> tuple[Contents, set[int]]:
    """Return the fingerprint of what one task reads, and its window numbers. This runs on the cluster."""
    contents, extent = Contents(), Extent(extent.windowing)
    for batch, hashes in hashed(extent.including(batches), key):
        contents = contents.with_batch(batch, hashes)
    return contents, extent.windows


class ClusterFiles:
    """The files of one push. The constructor has the cluster check them, and finds out which have been sent."""

    def __init__(self, bulk: Bulk, sources: FileSources, key: str | None, extent: Extent) -> None:
        self._bulk, self._sources = bulk, sources
        self._contents = defaultdict[Path, Contents](Contents)
        for path, (contents, windows) in bulk.map_tasks(partial(_contents_and_windows, key, extent)):
            self._contents[path] = self._contents[path].plus(contents)
            extent.add(windows)

        self._runs = defaultdict[str, dict[Path, FileSource]](dict)
        """The files to send, by run: either one that an earlier push began, or a new one."""
        self.changed: list[str] = []
        """The files that have changed since they were sent. Only a sequential read can find what is new in them."""
        new_run = sources.name_for(f"cluster run {uuid.uuid4().hex}")
        for path, contents in self._contents.items():
            self._classify(path, contents, new_run)

    def _classify(self, path: Path, contents: Contents, new_run: str) -> None:
        paths = spellings_of(path)
        candidates = self._sources.candidates(paths)
        for source in candidates:
            pushed = source.position.pushed
            if pushed and pushed.cluster_run and pushed.cluster_run not in self._sources.positions:
                self._runs[new_run][path] = source  # its run was to send it, but never began
                return
            if pushed and pushed.fingerprints[-1] == contents.fingerprint and not pushed.unfinished:
                if pushed.cluster_run:
                    self._runs[pushed.cluster_run][path] = source
                return
        if candidates or self._sources.with_inode(path.stat().st_ino):
            self.changed.append(str(path))
        elif contents.fingerprint.records:
            self._runs[new_run][path] = FileSource(self._sources.name_for(paths[-1]))

    def send(self, destination: Destination) -> Sent:
        """Send all but the changed files."""
        target, added = destination.target, 0
        for run, files in self._runs.items():
            files = {path: self._claim(target, source, path, run) for path, source in files.items()}
            if self._sources.positions.get(run) != ENDED:
                added += self._send_run(destination, run, list(files))
            for path, source in files.items():
                self._claim(target, source, path, None)
        unchanged = self._contents.keys() - set(map(Path, self.changed))
        total = sum(self._contents[path].fingerprint.records for path in unchanged)
        return Sent(total, total - added)

    def _claim(self, target: Target, source: FileSource, path: Path, run: str | None) -> FileSource:
        """Record in a file's position the run that sends it or, if `run` is None, that it has been sent."""
        contents = self._contents[path]
        position = Position(pushed=Pushed((contents.fingerprint,), contents.sample, cluster_run=run))
        return source if position == source.position else source.moved(target, position)

    def _send_run(self, destination: Destination, run: str, paths: list[Path]) -> int:
        bulk, target = self._bulk.only(paths), destination.target
        posts = bulk.posts(destination.windowing, destination.max_entries)
        if bulk.updates != sum(self._contents[path].fingerprint.records for path in paths):
            raise Conflict("a file has changed while the cluster was reading it: push again")
        stored, added = self._sources.positions.get(run, ""), 0
        digest, sent = json.loads(stored) if stored else (bulk.digest, 0)
        if digest != bulk.digest:
            raise Conflict(
                f"{paths[0]} is part of a push that has not ended, and that had other files or options: run that "
                "again; or to add all of these files, give a new --key"
            )
        for count, post in enumerate(posts, 1):
            if count > sent:
                start, stored = stored, json.dumps([digest, count])
                added += target.advance(run, start, stored, post).accepted
        target.report(run, {"from": stored, "to": ENDED})
        return added
