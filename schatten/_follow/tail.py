"""Finds the next complete lines of a log. They depend only on the position and the files, so a crash loses nothing.

Each file has a mark, which is matched to it by their contents. A file with no mark is new, unless it is a copy.
"""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from schatten._follow.files import LogFiles, Owners, is_rotated_form
from schatten._follow.log_file import LogFile, RotationInProgress
from schatten._follow.position import HEAD, TAIL, Mark, Position, digest, is_inside_a_line
from schatten_readers.text import MAX_LINE
from schatten_sketches.errors import InvalidInput

HOLD_SECONDS = 60.0  # for which a file that is no longer live is held open after its last change

Found = dict[LogFile, tuple[Mark, Mark]]
"""For each file that has a mark: the stored mark, and the same at its place in the file."""


class Segment(NamedTuple):
    """Some whole lines, or none if only the position changes."""

    after: Position
    data: bytes = b""
    file: LogFile | None = None
    lines_before: int = 0
    warning: str = ""
    """A warning to give once the position has moved."""
    is_overlong: bool = False
    """Whether the position passes one line that is too long to read."""


class Tail:
    def __init__(self, path: Path, owners: Owners) -> None:
        self._files, self._path = LogFiles(path, owners), path
        self.files: list[LogFile] = []
        """Oldest first, with the live one last."""
        self.lag = 0
        """The bytes that are left to read, with those of the last segment."""
        self.unfinished = 0
        """The bytes after the live file's last line end."""
        self.look()
        self._rotated_at_first = [file for file in self.files if not file.is_live]

    def look(self) -> None:
        """List the files, and hold the live one, so that it can be finished wherever it goes."""
        with suppress(RotationInProgress):
            self.files = self._files.look()

    @property
    def live(self) -> LogFile | None:
        return self.files[-1] if self.files and self.files[-1].is_live else None

    def beginning(self) -> Position:
        """Return the position of a log that was never sent. What had been rotated already is left out."""
        self.files = self._files.look()
        return Position(tuple(_left_out(file) for file in self._rotated_at_first if file in self.files))

    def knows(self, position: Position) -> bool:
        """Return whether a position belongs to this log. A rotated file of one line may be just a header."""
        return any(mark.lines > mark.is_rotated for mark, _ in self._match(position.marks).values())

    def next(self, position: Position, size: int) -> Segment | None:
        """Return about `size` bytes of the next lines, or None if there are none."""
        found = self._match(position.marks)
        own = [file for file in self.files if not self._files.is_of_another_log(file)]
        new = [file for file in own if file not in found and _may_be_new(file)]
        segment = self._after_moves(position, found) or self._passing_over(position, new, found)
        if not segment:
            marks = {file: found[file][0] if file in found else None for file in own if file in found or file in new}
            segment = self._first_lines(position, marks, size) or self._after_letting_go(position, found)
        for file in self.files:
            if not (segment and file is segment.file):
                file.drop_unpacked()
        if segment and self._was_rotated_since(found):
            raise RotationInProgress
        return segment

    def _was_rotated_since(self, found: Found) -> bool:
        """Return whether a file has moved, or the live one was truncated. A copy may then have seemed to be new."""
        live = self.live
        return bool(live and live in found and not live.has(found[live][1])) or self._files.have_changed()

    def _match(self, marks: tuple[Mark, ...]) -> Found:
        """Give each mark a file with its contents. A file that suits several takes the furthest, so none is resent."""
        self.files, found = self._files.look(), Found()
        by_inode = {file.inode: file for file in self.files if file.is_listed}
        for mark in sorted(marks, key=lambda mark: (mark.is_gone, -mark.offset)):
            same = by_inode.get(mark.inode)
            best = (
                _best_place(mark, [same] if same and same not in found else [])
                or _best_place(mark, [file for file in self.files if file not in found])
                or self._elsewhere(mark)
            )
            if best:
                found[best[0]], best[0].was_marked = (mark, best[1]), True
        return found

    def _elsewhere(self, mark: Mark) -> tuple[LogFile, Mark] | None:
        for file in () if mark.is_gone or not mark.offset else self._files.elsewhere(mark):
            with suppress(InvalidInput):
                if file.has(mark):
                    self._files.keep(file)
                    self.files.insert(0, file)
                    return file, mark if mark.whole == file.whole else mark._replace(whole="")
            file.close()
        return None

    def _after_moves(self, position: Position, found: Found) -> Segment | None:
        """Record which files have been rotated, copied, edited or lost."""
        live, places, warnings = self.live, {mark: (file, place) for file, (mark, place) in found.items()}, []
        marks, is_cut = [], position.is_cut
        for mark in position.marks:
            file, place = places.get(mark, (None, mark))
            is_truncated = bool(live and live is not file and live.inode == mark.inode)
            is_replaced = is_truncated or bool(live and live.size) or bool(file and file.is_listed)
            is_rotated = not (file and file.is_live) and (mark.is_rotated or is_replaced)
            marks.append(
                place._replace(inode=file.inode if file else mark.inode, is_rotated=is_rotated, is_gone=not file)
            )
            if not (file or mark.is_gone or mark.is_rotated):
                warnings.append(
                    f"{self._path} was truncated or replaced, and no copy of it is near it: "
                    f"any lines that it had after line {mark.lines:,} are lost, and all that it has now are sent"
                )
            elif file and file.is_live and place.offset != mark.offset:
                warnings.append(f"{self._path} was edited: what was sent of it stays as it was, and the rest follows")
            elif file and is_rotated and not mark.is_rotated:
                if file.size > place.offset and file.read(file.size - 1, 1) != b"\n":
                    warnings.append(f"{file.path} ends in half a line, which is sent only if it is finished there")
                    is_cut = is_truncated
                warnings += [f"{path} may have been archived unread: if so, push it" for path in self._later_than(file)]
        if tuple(marks) == position.marks:
            return None
        return Segment(position._replace(marks=tuple(marks), is_cut=is_cut), warning=". ".join(warnings))

    def _later_than(self, file: LogFile) -> list[Path]:
        """If a file was found in another folder, return the log's rotated files there that are newer."""
        if (
            file.is_listed
            or file.was_live
            or file.path.parent in {one.path.parent for one in self.files if one.is_listed}
        ):
            return []
        rotated = (path for path in sorted(file.path.parent.iterdir()) if is_rotated_form(path.name, self._path))
        return [path for path in rotated if path.stat().st_mtime_ns > file.status.st_mtime_ns]

    def _passing_over(self, position: Position, new: list[LogFile], found: Found) -> Segment | None:
        """Mark the rotated files that are not to be sent. Remove from `new` those whose original is still unread."""
        after, gone = position._replace(since=None), [mark for mark in position.marks if mark.is_gone]
        doubtful = [file for file in new if not (file.was_live and file.is_listed)]
        originals_of = _originals_among([*found, *new] if doubtful else [])
        for file in doubtful:
            if position.since is not None and file.is_listed and file.status.st_mtime_ns <= position.since:
                after = after.with_mark(None, _left_out(file))
            elif any(other in found for other in originals_of(file)):
                after = after.with_mark(None, Mark(file.inode, is_rotated=True, whole=file.whole))
            elif any(other in new for other in originals_of(file)):
                new.remove(file)
            elif file.is_fresh and any(map(file.begins_as, gone)):  # it is being restored
                raise RotationInProgress
        return Segment(after) if after != position else None

    def _first_lines(self, position: Position, marks: dict[LogFile, Mark | None], size: int) -> Segment | None:
        unread = {file: mark for file, mark in marks.items() if not (mark and mark.whole)}
        self.lag = sum(max(file.status.st_size - (mark.offset if mark else 0), 0) for file, mark in unread.items())
        self.unfinished = 0
        for file, mark in sorted(unread.items(), key=lambda one: (one[0].is_live, not one[1])):
            segment = self._lines(file, mark, position, size) if file.size > (mark.offset if mark else 0) else None
            if segment:
                return segment
            if file.is_compressed:
                finished = (mark or Mark(file.inode, is_rotated=True))._replace(whole=file.whole)
                return Segment(position.with_mark(mark, finished))
        self.lag = 0
        return None

    def _lines(self, file: LogFile, mark: Mark | None, position: Position, size: int) -> Segment | None:
        """Return the complete lines after a mark, or None if there are none.

        The old mark is checked against, and the new one computed from, the same bytes that are returned.
        """
        head, offset, lines = file.head, mark.offset if mark else 0, mark.lines if mark else 0
        start = file.search(rb"[^\0]", offset)  # a writer that keeps its offset after a truncation leaves zeros
        line_end = None if start is None else file.search(b"\n", start)
        if start is None or line_end is None:
            self.unfinished = file.size - start if file.is_live and start is not None else self.unfinished
            return None
        file.hold()
        is_overlong, is_half = line_end - start >= MAX_LINE, position.is_cut and file.is_live and not mark
        first = line_end + 1 if is_overlong or is_half else start
        before = min(first, TAIL)
        data = file.read(first - before, before + (max(size, line_end + 1 - start) if first == start else 0))
        data = data[: data.rfind(b"\n") + 1]
        end = first - before + len(data)
        is_marked = not mark or (digest(data[:before]) == mark.tail if first == offset else file.has(mark))
        if not (is_marked and end > line_end and len(head) >= min(end, HEAD) and file.head.startswith(head)):
            raise RotationInProgress
        if mark and first == offset and is_inside_a_line(data[before - 1 : before + 1]):
            raise InvalidInput(
                f"{file.path}: line {lines + 1} was half written when the file was pushed: push it once without "
                "--resume or --follow, which corrects that line"
            )
        count, is_rotated = data.count(b"\n", before) + (first > start), mark.is_rotated if mark else not file.is_live
        moved = Mark(file.inode, end, lines + count, digest(head[:end]), digest(data[-TAIL:]), is_rotated)
        after = position.with_mark(mark, moved)._replace(is_cut=position.is_cut and not file.is_live)
        warning = "" if mark or file.was_live else f"{file.path} was rotated before it was read, and is sent now"
        if is_half:
            warning = f"{file.path} was truncated in the middle of a line, so that line is lost"
        return Segment(after, data[before:], file, lines, warning, is_overlong)

    def _after_letting_go(self, position: Position, found: Found) -> Segment | None:
        """Close the files that have been quiet for a while. One that has none of the log's names is then gone."""
        for file in self.files:
            if file.is_held and not file.is_live and time.monotonic() > file.changed_at + HOLD_SECONDS:
                file.close()
                if file in found and not file.is_listed:
                    return Segment(position.with_mark(found[file][0], found[file][0]._replace(is_gone=True)))
        return None

    def close(self) -> None:
        self._files.close()


def _best_place(mark: Mark, files: list[LogFile]) -> tuple[LogFile, Mark] | None:
    """Return the file that has a mark's contents, and the mark's place in it. The live one wins, and then the longest.

    A new live file may repeat the start of an old one, so it takes the mark of a rotated file only if it is that file.
    """
    is_for_live = not mark.is_rotated or (not mark.is_gone and any(f.is_live and f.inode == mark.inode for f in files))
    unchanged = [file for file in files if mark.whole and not file.is_live and mark.whole == file.whole]
    places = [(file, file.locate(mark)) for file in unchanged[:1] or files if is_for_live or not file.is_live]
    fits = [(file, place) for file, place in places if place]
    if len(fits) > 1:
        fits.sort(key=lambda fit: (fit[0].is_live, fit[0].size, fit[0].is_listed))
    return fits[-1] if fits else None


def _originals_among(files: list[LogFile]) -> Callable[[LogFile], Iterator[LogFile]]:
    """Return a function that yields the files of which another may be a copy.

    After a long outage there are hundreds, so they are looked up by their first bytes. Those of the held files, which
    may be growing, are read last, so that no copy is ahead of its original.
    """
    heads = {file: file.head for file in sorted(files, key=lambda file: file.is_held)}
    ordered = sorted(files, key=heads.__getitem__)

    def originals_of(file: LogFile) -> Iterator[LogFile]:
        later = ordered[bisect_left(ordered, heads[file], key=heads.__getitem__) :]
        alike = takewhile(lambda other: heads[other].startswith(heads[file]), later)
        return (other for other in alike if other is not file and file.is_start_of(other))

    return originals_of


def _may_be_new(file: LogFile) -> bool:
    """Return whether a file with no mark is to be sent. One that has left, and lost its mark, has been replaced."""
    return file.status.st_size > 0 and (file.is_listed or (file.was_live and not file.was_marked))


def _left_out(file: LogFile) -> Mark:
    """Return the mark by which a rotated file is not sent, except for lines that are still to be written to it."""
    mark = Mark(file.inode) if file.is_compressed else file.end_mark()
    return mark._replace(is_rotated=True, whole="" if mark.offset else file.whole)
