"""The lines of a log come once each and in order, whatever is done to its files and whenever the reader looks."""

import gzip
import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from schatten import InvalidInput
from schatten._follow import log_file
from schatten._follow import tail as tails
from schatten._follow.files import LogFiles
from schatten._follow.log_file import LogFile, RotationInProgress
from schatten._follow.position import REMEMBERED, Position
from schatten._follow.tail import Tail


class Log:
    """A log with a writer and a reader. Its files' times come from a clock that moves at every step."""

    def __init__(self, folder):
        self.path, self.clock, self.written, self.sent, self.warnings = Path(folder) / "a/app.log", 10**18, b"", b"", []
        self.path.parent.mkdir()
        self.tail = Tail(self.path, {})
        self.position = self.tail.beginning()

    def touch(self, path):
        self.clock += 3 * 10**9
        os.utime(path, ns=(self.clock, self.clock))

    def write(self, data, suffix=""):
        with (path := self.rotated(suffix)).open("ab") as file:
            file.write(data)
        self.touch(path)
        self.written += data

    def lines(self, count, suffix=""):
        self.write(b"".join(b"host%d,%d\n" % (len(self.written), n) for n in range(count)), suffix)

    def rotated(self, suffix):
        return self.path.with_name(self.path.name + suffix)

    def rotate(self, copy=False):
        for number in range(50, 0, -1):
            for packed in ("", ".gz"):
                if (older := self.rotated(f".{number}{packed}")).exists():
                    older.rename(self.rotated(f".{number + 1}{packed}"))
        if copy:
            shutil.copy(self.path, self.rotated(".1"))
            self.touch(self.rotated(".1"))
            os.truncate(self.path, 0)
        else:
            self.path.rename(self.rotated(".1"))
            self.path.touch()
        self.touch(self.path)

    def compress(self):
        for plain in self.path.parent.glob("app.log.*[0-9]"):
            (packed := plain.with_name(plain.name + ".gz")).write_bytes(gzip.compress(plain.read_bytes()))
            shutil.copystat(plain, packed)
            plain.unlink()

    def restore(self):
        """Give every file another inode, and times that keep only their order."""
        folder = self.path.parent
        files = sorted(folder.iterdir(), key=lambda file: file.stat().st_mtime_ns)
        shutil.copytree(folder, copy := folder.with_name("copy"))
        shutil.rmtree(folder)
        copy.rename(folder)
        self.clock -= 10**15
        for file in files:
            self.touch(file)

    def restart(self):
        self.tail.close()
        self.tail, self.position = Tail(self.path, {}), Position.from_texts(*self.position.to_texts())

    def step(self, size=1 << 20):
        if segment := self.tail.next(self.position, size):
            self.position, self.sent = segment.after, self.sent + segment.data
            self.warnings += filter(None, [segment.warning])
        return segment

    def catch_up(self):
        while self.step():
            pass
        return self.sent


@pytest.fixture
def log(tmp_path):
    yield (log := Log(tmp_path))
    log.tail.close()


class LogMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.log = Log(self.folder.name)

    @rule(count=st.sampled_from([1, 3, 200]))
    def write(self, count):
        self.log.lines(count)

    @rule()
    def write_a_line_in_halves(self):
        self.log.write(b"half%d," % len(self.log.written))
        self.log.catch_up()
        self.log.write(b"5\n")

    @precondition(lambda self: self.log.path.exists())
    @rule(copy=st.booleans())
    def rotate(self, copy):
        self.log.rotate(copy)

    @rule()
    def compress(self):
        self.log.compress()

    @rule()
    def restart(self):
        self.log.restart()

    @rule()
    def restore(self):
        self.log.restore()

    @rule(size=st.sampled_from([5, 700, 1 << 20]), steps=st.integers(1, 4))
    def read(self, size, steps):
        for _ in range(steps):
            self.log.step(size)
        assert self.log.written.startswith(self.log.sent)

    def teardown(self):
        with self.folder:
            assert self.log.catch_up() == self.log.written
            assert all("is sent now" in warning for warning in self.log.warnings)
            self.log.tail.close()


TestLinesComeOnceAndInOrder = LogMachine.TestCase
TestLinesComeOnceAndInOrder.settings = settings(max_examples=150, stateful_step_count=25)


def test_a_writer_may_go_on_with_a_file_that_was_renamed(log):
    log.lines(2)
    log.catch_up()
    log.rotate()
    log.lines(2)
    log.catch_up()
    log.restart()
    log.lines(2, ".1")
    assert log.catch_up() == log.written


def test_a_file_that_is_moved_away_or_deleted_is_still_read_while_it_is_open(log):
    log.lines(2)
    log.catch_up()
    log.lines(2)
    log.path.unlink()
    log.lines(2)
    assert (log.catch_up(), log.warnings) == (log.written, [])


def test_a_file_that_is_replaced_by_a_longer_copy_is_the_same_file(log):
    log.lines(2)
    log.catch_up()
    shutil.copy(log.path, log.rotated(".tmp"))
    log.lines(2, ".tmp")
    log.rotated(".tmp").rename(log.path)
    assert log.catch_up() == log.written


def test_files_that_were_rotated_before_the_start_and_other_logs_are_left_out(log):
    log.lines(2, ".1")
    log.lines(2, ".2")
    log.compress()
    log.lines(2, ".3")
    log.restart()
    log.position, log.written = log.tail.beginning(), b""
    log.restore()
    log.lines(2)
    log.catch_up()
    for other in ("app-1.log", "app.log_1", "app.log.bak"):
        log.path.with_name(other).write_text("other,1\n")
    log.rotate()
    log.lines(2)
    assert log.catch_up() == log.written


def test_a_truncation_with_no_copy_is_reported(log):
    log.lines(5)
    log.catch_up()
    os.truncate(log.path, 0)
    log.lines(1)
    assert log.catch_up() == log.written
    assert "any lines that it had after line 5 are lost" in log.warnings[0]


def test_lines_that_came_between_the_copy_and_the_truncation_do_not_make_the_copy_new(log):
    log.lines(200)
    log.catch_up()
    shutil.copy(log.path, log.rotated(".1"))
    log.lines(3)
    log.catch_up()
    log.touch(log.rotated(".1"))
    os.truncate(log.path, 0)
    log.lines(1)
    assert log.catch_up() == log.written


@pytest.mark.parametrize("was_read", [False, True])
def test_a_copy_that_grows_and_awaits_its_truncation_is_not_read_twice(log, was_read):
    log.lines(300)
    if was_read:
        log.catch_up()
    log.lines(5)
    for size in (10, 2000, None):
        log.rotated(".1").write_bytes(log.written[:size])
        assert log.catch_up() == log.written
    os.truncate(log.path, 0)
    log.lines(5)
    assert (log.catch_up(), log.warnings) == (log.written, [])


def test_the_halves_of_a_line_that_a_truncation_has_cut_are_reported_and_not_sent(log):
    log.write(b"a,1\nb,1")
    log.catch_up()
    log.rotate(copy=True)
    log.write(b"0\nc,2\n")
    assert (log.catch_up(), len(log.warnings)) == (b"a,1\nc,2\n", 2)


def test_the_zeros_that_a_writer_leaves_after_a_truncation_are_passed_over(log):
    log.lines(200)
    log.catch_up()
    log.rotate(copy=True)
    os.truncate(log.path, len(log.written))
    log.lines(2)
    assert log.catch_up() == log.written


@pytest.mark.parametrize("copy", [False, True])
def test_a_dated_copy_is_not_sent_at_the_next_rotation(log, copy):
    log.lines(100)
    log.catch_up()
    shutil.copy(log.path, log.rotated(".20240304"))
    log.touch(log.rotated(".20240304"))
    log.lines(5)
    log.rotate(copy)
    log.lines(10)
    log.catch_up()
    log.rotated(".1").unlink()
    assert (log.catch_up(), log.warnings) == (log.written, [])


@pytest.mark.parametrize("backup", [False, True])
@pytest.mark.parametrize("line", [150, 205])
def test_an_edit_sends_nothing_twice(log, backup, line):
    log.lines(200)
    log.catch_up()
    log.lines(10)
    lines = log.written.splitlines(keepends=True)
    log.path.rename(log.rotated(".bak")) if backup else log.path.unlink()
    log.path.write_bytes(b"".join(lines[:line] + lines[line + 1 :]))
    assert log.catch_up() == (log.written if line < 200 else log.path.read_bytes())


def test_a_link_is_rotated_beside_the_file_that_it_leads_to(log, tmp_path):
    (tmp_path / "pods").mkdir()
    log.path.symlink_to(real := tmp_path / "pods" / "0.log")
    log.lines(5)
    log.catch_up()
    log.restart()
    log.lines(5)
    real.rename(real.with_name("0.log.20240304-101500"))
    log.lines(5)
    assert (log.catch_up(), log.warnings) == (log.written, [])


def test_lines_that_are_all_alike_come_once_if_the_reader_sees_each_truncation(log):
    for count in (10, 3, 9):
        for _ in range(3):
            log.write(b"1,2,1\n" * count)
            log.catch_up()
        log.rotate(copy=True)
        log.catch_up()
    assert log.sent == log.written


@pytest.mark.parametrize("was_read", [False, True])
def test_a_rotation_may_come_between_the_look_at_the_folder_and_the_reading(log, monkeypatch, was_read):
    def look_and_rotate(*arguments):
        files = look(*arguments)
        monkeypatch.undo()
        log.rotate(copy=True)
        log.lines(2)
        return files

    log.lines(5)
    if was_read:
        log.catch_up()
    look = LogFiles.look
    monkeypatch.setattr(LogFiles, "look", look_and_rotate)
    with pytest.raises(RotationInProgress):
        log.step()
    assert log.catch_up() == log.written


def test_a_late_line_in_an_old_file_does_not_hide_files_rotated_after_it(log):
    log.lines(100)
    log.catch_up()
    for count in (500, 10):
        log.rotate()
        log.lines(count)
    log.lines(1, ".2")
    assert sorted(log.catch_up().splitlines()) == sorted(log.written.splitlines())


@pytest.mark.parametrize(("pause", "header"), [(1, 0), (15, 0), (1, 450)])
def test_a_writer_that_never_reopens_is_followed_through_many_rotations(log, rng, pause, header):
    log.position = log.position._replace(header=rng.bytes(header))
    log.lines(100)
    for rotation in range(1, 21):
        log.catch_up()
        log.rotate()
        log.lines(10)
        log.catch_up()
        if not rotation % pause:
            log.lines(1, f".{rotation}")
        log.restart()
    assert (log.catch_up(), log.warnings, len(log.position.header)) == (log.written, [], header)


def test_a_compressed_file_that_is_cut_short_is_waited_for_and_then_named(log, monkeypatch):
    log.lines(100)
    log.catch_up()
    log.lines(100)
    log.rotate()
    log.compress()
    log.restart()
    whole = (packed := log.rotated(".1.gz")).read_bytes()
    packed.write_bytes(whole[:-20])
    with pytest.raises(RotationInProgress):
        log.step()
    monkeypatch.setattr(log_file, "GRACE", -1)
    with pytest.raises(InvalidInput, match=r"app\.log\.1\.gz: .* move it"):
        log.step()
    packed.write_bytes(whole)
    assert log.catch_up() == log.written


def test_a_file_that_was_rotated_while_empty_is_watched_too(log):
    log.path.touch()
    log.rotate()
    for suffix in ("", ".1", "", ".1", ""):
        log.lines(3, suffix)
        log.catch_up()
    assert log.sent == log.written


def test_a_late_line_in_an_unread_file_does_not_hide_the_live_one(log):
    log.lines(1)
    log.rotate()
    log.lines(150)
    log.lines(1, ".1")
    log.step()
    log.rotate()
    assert sorted(log.catch_up().splitlines()) == sorted(log.written.splitlines())


@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize("to", ["a/old/app.log.1", "archive/app.log-20240304.gz", "a/yesterday"])
def test_a_file_that_is_archived_is_finished(log, tmp_path, is_running, to):
    log.lines(5)
    log.catch_up()
    log.lines(5)
    (tmp_path / to).parent.mkdir(exist_ok=True)
    if to.endswith(".gz"):
        (tmp_path / to).write_bytes(gzip.compress(log.written))
        log.path.unlink()
    else:
        log.path.rename(tmp_path / to)
    log.lines(5)
    if not is_running:
        log.restart()
    assert (log.catch_up(), log.warnings) == (log.written, [])


def test_a_file_that_was_archived_unread_is_named(log):
    log.lines(5)
    log.catch_up()
    (log.path.parent / "old").mkdir()
    for number in (2, 1):
        log.path.rename(log.path.parent / f"old/app.log.{number}")
        log.lines(5)
    log.restart()
    log.catch_up()
    assert "app.log.1 may have been archived unread" in log.warnings[0]


@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize("targets", [("blue", "green"), ("web-20240304", "web-20240305", "web-20240306")])
def test_a_link_may_be_pointed_at_the_next_file(log, is_running, targets):
    for target in targets:
        log.path.unlink(missing_ok=True)
        log.path.symlink_to(target)
        log.lines(5)
        if not log.sent:
            log.catch_up()
        log.lines(5)
    if not is_running:
        log.restart()
    assert log.catch_up() == log.written


def test_a_folder_may_be_away_for_a_while(log, monkeypatch, tmp_path):
    monkeypatch.setattr(tails, "HOLD_SECONDS", -1)
    for _ in range(3):
        log.lines(5)
        log.catch_up()
        log.rotate()
    log.lines(5)
    log.catch_up()
    (away := tmp_path / "far" / "away").parent.mkdir()
    log.path.parent.rename(away)
    log.catch_up()
    away.rename(log.path.parent)
    log.lines(5)
    assert (log.catch_up(), log.warnings) == (log.written, [])


def test_files_that_have_long_gone_are_forgotten(log, monkeypatch):
    monkeypatch.setattr(tails, "HOLD_SECONDS", -1)
    for _ in range(REMEMBERED + 20):
        log.lines(1)
        log.catch_up()
        log.path.unlink()
    assert (log.sent, len(log.position.marks)) == (log.written, REMEMBERED + 1)


def test_a_position_of_the_first_release_leaves_out_the_files_that_it_had_no_room_for(log):
    for _ in range(4):
        log.lines(5)
        log.catch_up()
        log.rotate()
    log.lines(5)
    log.catch_up()
    stored = {"files": [mark[:6] for mark in log.position.marks[-2:]], "since": log.clock}
    log.position = Position.from_texts(json.dumps(stored), "")
    log.restart()
    for _ in range(2):
        log.rotate()
        log.lines(5)
    log.catch_up()
    log.restore()
    assert log.catch_up() == log.written


def test_catching_up_on_many_rotated_files_does_not_compare_each_with_each(tmp_path, monkeypatch):
    tail, position, sent, compared = Tail(path := tmp_path / "a.log", {}), Position(), [], []
    is_start_of = LogFile.is_start_of
    monkeypatch.setattr(LogFile, "is_start_of", lambda *files: compared.append(1) or is_start_of(*files))
    lines = [b"%d,1\n" % number for number in range(40)]
    for number, line in enumerate(lines):
        path.with_name(f"a.log.{number}.gz").write_bytes(gzip.compress(line))
    while segment := tail.next(position, 100):
        position = segment.after
        sent += [segment.data] * bool(segment.data)
    tail.close()
    assert sorted(sent) == sorted(lines)
    assert not compared
