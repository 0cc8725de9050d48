"""A backup is one instant of the service, whatever happens during a run, and it destroys nothing."""

import errno
import os
import shutil
import sqlite3
import threading
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten_service.backup import rows, snapshots
from schatten_service.backup.copy import Copy
from schatten_service.sources.positions import Move
from schatten_service.store.directory import disk
from schatten_service.store.directory.locks import is_wanted
from schatten_service.store.directory.store import DataDirectory
from schatten_sketches.errors import Conflict, Damaged, NotFound, OutOfSpace, SchattenError
from schatten_sketches.spec import Spec
from tests.support.backups import Origin, back_up, files_in, held_by, held_in
from tests.support.in_process import Harness
from tests.support.power import power_cuts
from tests.support.processes import sample

pytestmark = pytest.mark.slow

SPEC, LARGE = Spec(size=16), np.arange(5000)  # so many keys make a page that is a file


def add(harness, keys=1, window=0, name="m", **options):
    return harness.run(harness.add(name, keys, keys, 1, time=window, **options))


@pytest.fixture
def source(tmp_path):
    """It has pages in files and in the database, and batches in the log."""
    with Harness(tmp_path / "source") as harness:
        harness.create("m", SPEC, window=1, keep=5)
        add(harness, LARGE, 0), add(harness, 1, 1, key=b"checkpointed")
        harness.checkpoint()
        add(harness, 2, 2, key=b"logged", move=Move("reader", "", "7"))
        yield harness


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "copy"


def move_on(harness):
    harness.create("new", SPEC, window=1)
    add(harness, LARGE, 3), add(harness, name="new")
    harness.checkpoint()
    add(harness, 3, 6)


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_a_backup_holds_windows_settings_positions_and_receipts(source, folder):
    source.run(source.coordinator.catalogue.change("m", {"least": 9}))
    back_up(source, folder)
    with Harness(folder) as standby:
        assert held_by(standby) == held_by(source)
        assert standby.coordinator.catalogue["m"].metadata.values == {"position/reader": "7"}
        assert [add(standby, key=key)[1] for key in (b"checkpointed", b"logged", b"new")] == [True, True, False]


ACTIONS = ["add", "add", "add much", "checkpoint", "create", "delete", "keep", "restart", "copy", "copy", "serve"]


@settings(max_examples=20)
@given(st.lists(st.tuples(st.sampled_from(ACTIONS), st.sampled_from("ab"), st.integers(1, 6)), min_size=8, max_size=25))
def test_a_backup_equals_the_service_after_any_history(tmp_path_factory, steps):
    root = tmp_path_factory.mktemp("history")
    with Harness(root / "source") as harness, closing(Copy(root / "copy")) as copy:
        harness.create("a", SPEC, window=1)
        for action, name, number in [("copy", "", 0), *steps, ("copy", "", 0), ("serve", "", 0)]:
            catalogue = harness.coordinator.catalogue
            with suppress(NotFound):
                match action:
                    case "add" | "add much":
                        add(harness, number if action == "add" else LARGE, number, name)
                    case "create":
                        harness.create(name, SPEC, window=1)
                    case "delete":
                        harness.run(catalogue.delete(name))
                    case "keep":
                        harness.run(catalogue.change(name, {"keep": number}))
                    case "checkpoint" | "restart":
                        getattr(harness, action)()
            if action == "copy":
                copy.update(Origin(harness))
                copied = held_by(harness)
            if action == "serve":
                with Harness(root / "copy") as standby:
                    assert held_by(standby) == copied
                    standby.checkpoint()


@pytest.mark.parametrize("step", ["read", "pages"])
def test_changes_during_a_backup_run_do_not_affect_its_snapshot(source, folder, step):
    def meanwhile(coming):
        if coming == step and "new" not in source.coordinator.catalogue.matrices:
            move_on(source)
            source.run(source.coordinator.catalogue.delete("m"))
            source.checkpoint()
            source.coordinator.store.pages.collect()

    expected = held_by(source)
    back_up(source, folder, meanwhile=meanwhile)
    assert held_in(folder) == expected


@pytest.mark.parametrize("was_served", [False, True])
def test_a_run_may_lose_power_at_any_step(source, tmp_path, was_served):
    """A copy that was served has given the numbers of the service's next pages to pages of its own."""
    add(source, LARGE, 2)
    back_up(source, original := tmp_path / "original")
    if was_served:
        with Harness(original) as standby:
            standby.checkpoint()
    before = held_by(source)
    move_on(source)
    after, outcomes = held_by(source), []
    for folder, cut in power_cuts(tmp_path, original):
        with cut:
            back_up(source, folder)
        shutil.copytree(folder, again := tmp_path / f"{folder.name} again")
        outcomes.append([before, after].index(held_in(folder)))
        back_up(source, again)
        assert held_in(again) == after
    assert outcomes == sorted(outcomes)
    assert (outcomes.count(0) > 10, outcomes[-1]) == (True, 1)


def test_a_first_run_may_lose_power_at_any_step(source, tmp_path):
    expected = held_by(source)
    for folder, cut in power_cuts(tmp_path, more_than=20):
        with cut:
            back_up(source, folder)
        if any(folder.iterdir()) and not (folder / "format").exists():
            with pytest.raises(SchattenError, match="first copy was never finished"):
                DataDirectory(folder)
        back_up(source, folder)
        assert held_in(folder) == expected


def test_a_full_disk_leaves_the_copy_as_it_was(source, folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    back_up(source, folder)
    before = held_by(source)
    move_on(source)
    with monkeypatch.context() as patch, pytest.raises(OutOfSpace, match=r"the disk of .*copy is full"):  # noqa: PT012
        patch.setattr(disk, "sync", full)
        back_up(source, folder)
    assert held_in(folder) == before


def cannot_record(generation):
    raise sqlite3.OperationalError("database or disk is full")


def test_a_service_whose_disk_is_full_can_be_copied(source, folder, monkeypatch):
    monkeypatch.setattr(source.coordinator.store.catalog, "set_generation", cannot_record)
    back_up(source, folder)
    source.restart()
    back_up(source, folder)
    assert held_in(folder) == held_by(source)


def test_a_run_copies_what_has_changed(source, folder):
    source.create("wide", SPEC, window=1, keep=5000)
    add(source, np.arange(2000), np.arange(2000), "wide")
    source.checkpoint()
    source.until(lambda: 2 in source.coordinator.store.summaries)
    whole, pages = back_up(source, folder), files_in(folder / "pages")
    assert back_up(source, folder) < whole / 15
    add(source)
    assert back_up(source, folder) < whole / 15
    assert files_in(folder / "pages") == pages
    source.restart()
    assert back_up(source, folder) < whole - sum(len(data) for _, data in pages.values())


def test_a_copier_whose_cursor_predates_the_change_log_gets_every_row(source, folder, monkeypatch):
    monkeypatch.setattr(rows, "MAX_CHANGES", 3)
    back_up(source, folder)
    move_on(source)
    back_up(source, folder)
    assert held_in(folder) == held_by(source)


def damage_a_page(data):
    flip(max((data / "pages").iterdir(), key=lambda path: int(path.stem)), 100)


def damage_the_log(data):
    flip(max((data / "log").iterdir()), -1)


def damage_rows(statement):
    def damage(data):
        with closing(sqlite3.connect(data / "catalog.db")) as db, db:
            db.execute(statement)

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        damage_a_page,
        damage_the_log,
        damage_rows("UPDATE matrices SET version = version + 1"),
        damage_rows("UPDATE sums SET updates = 7"),
        damage_rows("DELETE FROM sums WHERE number = 3"),
        damage_rows("DELETE FROM pages WHERE id IN (SELECT page FROM sums WHERE number = 3)"),
    ],
)
def test_damage_at_the_service_never_replaces_a_good_copy(source, folder, damage):
    back_up(source, folder)
    before = held_by(source)
    move_on(source)
    damage(source.folder)
    with pytest.raises(Damaged, match="is damaged"):
        back_up(source, folder)
    assert held_in(folder) == before


@pytest.mark.parametrize("step", ["read", "pages"])
def test_a_backup_detects_damage_in_transit(source, folder, step):
    sound = getattr(origin := Origin(source), step)
    setattr(origin, step, lambda *arguments: sound(*arguments)[:-1] + b"!")
    with closing(Copy(folder)) as copy, pytest.raises(Damaged, match="what the service sent"):
        copy.update(origin)


@pytest.mark.parametrize("damage", [damage_a_page, damage_the_log, lambda data: min(data.glob("pages/*")).unlink()])
def test_damage_to_the_copy_is_repaired(source, folder, damage):
    back_up(source, folder)
    damage(folder)
    back_up(source, folder)
    assert held_in(folder) == held_by(source)


def test_a_copier_that_keeps_going_notices_a_lost_file(source, folder):
    with closing(Copy(folder)) as copy:
        for lost in ("nothing", "nothing", "pages/*", "log/*"):
            for path in folder.glob(lost):
                path.unlink()
            copy.update(Origin(source))
    assert held_in(folder) == held_by(source)


def test_a_damaged_page_that_can_be_made_again_stops_no_backup(source, folder):
    source.create("long", SPEC, window=1)
    add(source, np.arange(40), np.arange(40), "long")
    source.until(lambda: 2 in source.coordinator.store.summaries and source.coordinator.catalogue["long"].timeline.runs)
    source.checkpoint()
    derived = "SELECT page FROM sums WHERE level UNION SELECT page FROM summaries"
    damage_rows(f"UPDATE pages SET checksum = x'00' WHERE id IN ({derived})")(source.folder)
    source.restart()
    back_up(source, folder)
    assert held_in(folder) == held_by(source)


def require_refusal(harness, folder, cause):
    before = files_in(folder)
    with pytest.raises(Conflict, match=cause):
        back_up(harness, folder)
    assert files_in(folder) == before


def test_a_directory_with_something_else_is_refused(source, folder, tmp_path):
    (folder / "log").mkdir(parents=True)
    (folder / "log" / "000000000001.log").write_text("mine")
    require_refusal(source, folder, "holds something else, such as 'log'")
    require_refusal(source, source.folder, "a service's own data directory")
    with pytest.raises(Conflict, match="is a file"):
        back_up(source, folder / "log" / "000000000001.log")


def test_a_service_on_an_empty_disk_is_refused(source, folder, tmp_path):
    back_up(source, folder)
    with Harness(tmp_path / "empty") as other:
        require_refusal(other, folder, "another service, or of this one before it was started on an empty disk")


def test_an_older_history_is_refused_however_far_it_has_gone(source, folder, tmp_path):
    back_up(source, older := tmp_path / "older")
    add(source)
    back_up(source, folder)
    with Harness(older) as restored:
        move_on(restored)
        for _ in range(3):
            back_up(restored, tmp_path / "another")
        require_refusal(restored, folder, "newer than what the service was restored from")


def test_an_older_history_is_refused_even_if_a_full_disk_left_a_snapshot_unrecorded(
    source, folder, tmp_path, monkeypatch
):
    back_up(source, older := tmp_path / "older")
    add(source)
    monkeypatch.setattr(source.coordinator.store.catalog, "set_generation", cannot_record)
    back_up(source, folder)
    with Harness(older) as restored, pytest.raises(Conflict, match="newer than what the service was restored from"):
        back_up(restored, folder)
    assert held_in(folder) == held_by(source)


def test_an_older_copy_may_follow_a_standby_that_has_taken_over(source, folder, tmp_path):
    back_up(source, folder)
    add(source)
    back_up(source, tmp_path / "standby")
    with Harness(tmp_path / "standby") as standby:
        move_on(standby)
        back_up(standby, folder)
        assert held_in(folder) == held_by(standby)


@pytest.mark.parametrize(
    "write",
    [
        add,
        lambda harness: (add(harness), harness.checkpoint()),
        lambda harness: harness.create("other", SPEC),
        lambda harness: harness.run(harness.coordinator.catalogue.delete("m")),
        lambda harness: harness.run(harness.coordinator.catalogue.change("m", {"least": 1})),
    ],
)
def test_a_copy_that_has_been_written_to_is_refused(source, folder, write):
    back_up(source, folder)
    with Harness(folder) as standby:
        with pytest.raises(Conflict, match="a service is running on"):
            back_up(source, folder)
        write(standby)
    move_on(source)
    require_refusal(source, folder, "has been served and written to")


def test_a_copy_has_one_copier_and_must_stay_where_it_is(source, folder):
    with closing(Copy(folder)) as copy:
        require_refusal(source, folder, "another `schatten backup`")
        folder.rename(folder.with_name("moved"))
        with pytest.raises(Conflict, match="has been moved"):
            copy.update(Origin(source))


def test_serving_a_copy_asks_its_copier_to_stop_and_waits(source, folder):
    def meanwhile(step):
        if step == "begin":
            starting.start()
            source.until(lambda: is_wanted(folder))

    found, starting = [], threading.Thread(target=lambda: found.append(held_in(folder)))
    back_up(source, folder, meanwhile=meanwhile)
    starting.join()
    assert found == [held_by(source)]


def open_files(folder):
    paths = (os.path.realpath(path) for path in Path("/proc/self/fd").glob("*"))
    return [path for path in paths if path.startswith(str(folder)) and path.endswith("(deleted)")]


def test_a_copier_that_dies_pins_nothing_for_long(source, monkeypatch):
    monkeypatch.setattr(snapshots, "LEASE", 0.5)
    source.restart()
    manifest, pages = Origin(source).begin(""), set((source.folder / "pages").iterdir())
    source.run(source.coordinator.catalogue.delete("m"))
    source.checkpoint()
    source.until(lambda: not any(path.exists() for path in pages))
    assert pages
    assert not open_files(source.folder)
    with pytest.raises(NotFound, match="the snapshot has ended"):
        Origin(source).pages(manifest.snapshot, [1])


def test_the_gauge_has_the_last_finished_backup_across_a_restart(source, folder):
    def gauge():
        return float(sample(source.request("GET", "/metrics"), "schatten_last_backup_timestamp_seconds"))

    Origin(source).begin("")
    assert gauge() == 0
    with closing(Copy(folder)) as copy:
        instant = copy.update(Origin(source)).time
    source.restart()
    assert gauge() == source.request("GET", "/v1/backup").json()["copied"] == instant


def test_a_copy_in_the_previous_format_is_marked_with_the_new_one_and_updated(tmp_path):
    with Harness(tmp_path / "data") as harness:
        harness.create("m", Spec())
        back_up(harness, copy := tmp_path / "copy")
        (copy / "format").write_text("schatten data directory, format 4\n")
        with closing(sqlite3.connect(copy / "catalog.db")) as database:
            database.executescript("DROP TABLE incidents; DROP TABLE notices; DROP TABLE troubles")
            database.execute("PRAGMA user_version = 4")
        harness.run(harness.add("m", 0, 0, 0.1))
        harness.checkpoint()
        back_up(harness, copy)
        assert (copy / "format").read_text() == (tmp_path / "data" / "format").read_text()
        assert held_in(copy) == held_by(harness)
