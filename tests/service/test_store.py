"""A torn end of the log is dropped. Any other damage is an error that names the file."""

import errno
import fcntl
import re
import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import psutil
import pytest

from schatten import SchattenError
from schatten_service.store.directory.database import Database
from schatten_sketches.spec import Spec
from tests.support.in_process import Harness
from tests.support.power import power_cuts
from tests.support.processes import ROOT


@pytest.fixture
def folder(tmp_path):
    """Two batches in a checkpoint, and two in the log; and another matrix, large enough for a file of its own."""
    with Harness(tmp_path) as harness:
        harness.create("large", Spec(size=16))
        harness.run(harness.add("large", range(10_000), 0, 1))
        harness.create("m", Spec((1, 1)))
        for delta in (1, 10, 100, 1000):
            harness.run(harness.add("m", 0, 0, delta, key=b"%d" % delta))
            if delta == 10:
                harness.checkpoint()
    return tmp_path


def flip(at):
    return lambda data: data[:at] + bytes([data[at] ^ 4]) + data[at:][1:]


@pytest.mark.parametrize("torn", [lambda data: data[24:80], lambda data: bytes(500), lambda data: b"\xff" * 90])
def test_a_torn_record_is_dropped(folder, torn):
    (path,) = folder.glob("log/*")
    path.write_bytes(path.read_bytes() + torn(path.read_bytes()))
    with Harness(folder) as harness:
        harness.run(harness.add("m", 0, 0, 10_000))
        harness.restart()
        assert harness.total("m")[0].values.tolist() == [11_111]


@pytest.mark.parametrize("pattern", ["log/*", "pages/*", "catalog.db", "format"])
@pytest.mark.parametrize(
    "damage",
    [flip(9), flip(-5), lambda data: data[:-7], lambda data: b"", None],
    ids=["early bit", "late bit", "cut", "empty", "gone"],
)
def test_damage_names_the_file(folder, pattern, damage):
    (path,) = folder.glob(pattern)
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    try:
        with Harness(folder) as harness:
            values = harness.total("m")[0].values.tolist()
            harness.total("large")
    except SchattenError as error:
        assert re.search(re.escape(str(path)), str(error))  # noqa: PT017
    else:  # SQLite has bytes that mean nothing
        assert (pattern, values) == ("catalog.db", [1111])


def test_an_edited_catalog_is_noticed(folder):
    (path := folder / "catalog.db").write_bytes(path.read_bytes().replace(b'"seed": 0', b'"seed": 1'))
    with pytest.raises(SchattenError, match=r"catalog\.db is damaged"), Harness(folder):
        pass


def test_a_later_format_is_refused(folder):
    (folder / "format").write_text("schatten data directory, format 99\n")
    with pytest.raises(SchattenError, match="upgrade"), Harness(folder):
        pass


@pytest.mark.parametrize(("lifetime", "total"), [(3600, 1111), (1e-9, 1212)])
def test_idempotency_keys_last_for_their_lifetime(folder, lifetime, total):
    with Harness(folder, idempotency_seconds=lifetime) as harness:
        for delta in (1, 100):
            harness.run(harness.add("m", 0, 0, delta, key=b"%d" % delta))
        assert harness.total("m")[0].values.tolist() == [total]


def test_failed_checkpoints_keep_no_files_open(folder):
    with Harness(folder) as harness, mock.patch.object(harness.coordinator.store, "checkpoint", side_effect=OSError):
        for _ in range(10):
            harness.run(harness.add("m", 0, 0, 1))
            with pytest.raises(SchattenError):
                harness.checkpoint()
        assert sum(file.path.startswith(str(folder / "log")) for file in psutil.Process().open_files()) <= 1
    with Harness(folder) as harness:
        assert harness.total("m")[0].values.tolist() == [1121]


def test_macos_syncs_past_the_drive_cache(folder, monkeypatch):
    commands = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: commands.append(command))
    with Harness(folder) as harness:
        commands.clear()
        harness.run(harness.add("m", 0, 0, 1))
        assert commands == [51]
        assert harness.coordinator.store.catalog._db.execute("PRAGMA fullfsync").fetchone() == (1,)
        monkeypatch.setattr(fcntl, "fcntl", mock.Mock(side_effect=OSError(errno.ENOTSUP, "no such command")))
        harness.run(harness.add("m", 0, 0, 1))
        monkeypatch.setattr(fcntl, "fcntl", mock.Mock(side_effect=OSError(errno.EIO, "lost")))
        with pytest.raises(SchattenError, match="lost"):
            harness.run(harness.add("m", 0, 0, 1))


FOREIGN = [
    "checkpoints/model.pt",
    "checkpoints/1-9.sketch",
    "log/service.log",
    "log/service.log.1",
    "log/1.log",
    "pages/index.html",
    "pages/home.page",
    "lock",
]


def place(folder, name, contents):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents)
    return path


@pytest.mark.parametrize("before", ["new", "used", "format 1"])
def test_files_that_are_not_ours_are_left_alone(folder, before):
    if before == "format 1":
        shutil.copytree(ROOT / "tests/golden/format-1/data", folder / before)
    folder = folder if before == "used" else folder / before
    paths = [place(folder, name, b"mine" * 40) for name in FOREIGN if before != "format 1" or "1-9" not in name]
    with Harness(folder) as harness:
        harness.create("another", Spec(size=16))
        harness.run(harness.add("another", range(10_000), 0, 1))
        harness.checkpoint()
        harness.restart()
    assert [path.read_bytes() for path in paths] == [b"mine" * 40] * len(paths)
    assert set(folder.glob("checkpoints/*")) <= set(paths)


@pytest.mark.parametrize(
    "name", ["catalog.db", "catalog.db-journal", "format.tmp", "pages/1.page", "log/000000000001.log"]
)
@pytest.mark.parametrize("contents", [b"mine", "a database"])
def test_a_new_directory_is_refused_if_one_of_our_names_is_taken(tmp_path, name, contents):
    if contents == "a database":
        with closing(sqlite3.connect(":memory:")) as theirs:
            theirs.execute("CREATE TABLE books (title)")
            contents = theirs.serialize()
    path = place(tmp_path, name, contents)
    with pytest.raises(SchattenError, match=re.escape(f"{path} is there already")), Harness(tmp_path):
        pass
    assert path.read_bytes() == contents


def test_a_first_start_may_lose_power_at_any_step(tmp_path):
    for folder, cut in power_cuts(tmp_path, more_than=10):
        with cut, Harness(folder):
            pass
        with Harness(folder) as harness:
            assert harness.create("m", Spec())[1]


def test_a_database_that_was_made_but_never_marked_is_begun_again(tmp_path):
    Database(tmp_path / "catalog.db", fresh=True).close()
    with Harness(tmp_path) as harness:
        assert harness.create("m", Spec())[1]
