"""The logs of one push: those that it names, and those that match its patterns, now or later."""

import glob
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from schatten._follow.file_follower import FileFollower
from schatten._follow.files import Owners, is_rotated_form
from schatten._follow.log_file import COMPRESSED_SUFFIX
from schatten._follow.pipe_follower import PipeFollower
from schatten._follow.sending import Destination, LineSender
from schatten._follow.sources import FileSources
from schatten_sketches.errors import InvalidInput, printable

MATCH_EVERY = 1.0  # seconds between searches for new files
FORGET_AFTER = 60.0  # seconds for which a log that matched a pattern is waited for, once its file has gone

Follower = FileFollower | PipeFollower


class Logs:
    def __init__(
        self, names: list[str], destination: Destination, key: str | None, forever: bool, say: Callable[[str], None]
    ) -> None:
        self._destination, self._key, self._forever, self._say = destination, key, forever, say
        self._patterns = [name for name in names if glob.has_magic(name) and not os.path.lexists(name)]
        self._named = [name for name in names if name not in self._patterns]
        self.followers: dict[str, Follower] = {}
        self._owners: Owners = {}
        self._listing: FileSources | None = None
        self._passed_over: set[str] = set()
        self._unreadable: set[str] = set()
        """The files that came to match a pattern and could not be opened. Each search tries them again."""
        self._matched_at: dict[str, float] = {}
        """When each log that is not named last matched a pattern."""
        self._searched_at = 0.0

    def start(self) -> None:
        unmatched = [pattern for pattern in self._patterns if not _matches([pattern])]
        if unmatched and not self._forever:
            raise InvalidInput(printable(f"{unmatched[0]}: no file matches it"))
        self._add([*self._named, *_matches(self._patterns)])
        for pattern in unmatched:
            self._say(f"no file matches {pattern} just now, and one is waited for")

    @property
    def have_ended(self) -> bool:
        return not self._patterns and all(follower.has_ended for follower in self.followers.values())

    def look(self) -> None:
        """Follow the files that have come to match a pattern, and forget those that have gone."""
        now = time.monotonic()
        if not self._patterns or now < self._searched_at + MATCH_EVERY:
            return
        self._searched_at, matches = now, _matches(self._patterns)
        self._passed_over &= set(matches)
        self._unreadable &= set(matches)
        self._add(matches)
        for name, matched_at in list(self._matched_at.items()):
            follower = self.followers[name]
            is_gone = now > matched_at + FORGET_AFTER and not follower.lag
            if isinstance(follower, FileFollower) and (is_gone or follower.has_ended):  # an outage may cut `end` short
                follower.end()
                follower.close()
                del self.followers[name], self._matched_at[name]

    def _add(self, names: list[str]) -> None:
        new = list(self._distinct([name for name in names if name not in self.followers]))
        for name in new:
            sender = LineSender(self._destination, self._say, list(map(Path, new)))
            try:
                self.followers[name] = self._follower(name, sender)
            except InvalidInput as error:
                if not self._searched_at:
                    raise
                if name not in self._unreadable:
                    self._unreadable.add(name)
                    self._say(f"{error}\n{name} waits for a repair")
        matched = [name for name in names if name in self.followers and name not in self._named]
        self._matched_at |= dict.fromkeys(matched, time.monotonic())

    def _distinct(self, names: list[str]) -> Iterator[str]:
        """Yield each new log once, and pass over rotated files, since their log's follower reads them."""
        names = [name for name in names if name not in self._passed_over]
        if not names:
            return
        by_target: dict[str, str] = {}
        for name in (*self.followers, *sorted(names, key=os.path.islink)):
            by_target.setdefault(os.path.realpath(name), name)
        logs = {name: Path(name).parent.resolve() / Path(name).name for name in by_target.values()}
        for name in dict.fromkeys(names):
            log = next((one for one in logs if name in logs and _is_rotated_from(logs[name], logs[one])), None)
            if log and name in self._named:
                self._say(f"{name} is taken for a rotated file of {log}: if it is a log of its own, push it by itself")
            if name in logs and not log and (name in self._named or not COMPRESSED_SUFFIX.search(name)):
                yield name
            else:
                self._passed_over.add(name)

    def _follower(self, name: str, sender: LineSender) -> Follower:
        path = Path(name)
        if path.is_dir() and name != "-":
            raise InvalidInput(printable(f"{name} is a folder: name its logs, as in '{path / '*.log'}'"))
        if name == "-" or (path.exists() and not path.is_file()):
            if not self._forever:
                raise InvalidInput(
                    "a pipe cannot be resumed, since it is read only once: use --follow, or neither flag"
                )
            return PipeFollower(name, sender)
        if not path.exists():
            if not (
                self._forever or (path.parent.is_dir() and any(path.parent.glob(f"{glob.escape(path.name)}[._-]*")))
            ):
                raise InvalidInput(printable(f"{name}: No such file or directory"))
            self._say(f"{name} does not exist just now{', and is waited for' * self._forever}")
        return FileFollower(path, sender, self._sources, self._owners, self._forever)

    def _sources(self) -> FileSources:
        if self._listing is None:
            self._listing = FileSources(self._destination.listed_sources(), self._key)
        return self._listing

    def close(self) -> None:
        for follower in self.followers.values():
            follower.close()


def _matches(patterns: list[str]) -> list[str]:
    names = (name for pattern in patterns for name in sorted(glob.glob(pattern, recursive=True)))  # noqa: PTH207
    return [name for name in names if Path(name).is_file()]


def _is_rotated_from(path: Path, log: Path) -> bool:
    return is_rotated_form(path.name, log) and path.parent == log.parent
