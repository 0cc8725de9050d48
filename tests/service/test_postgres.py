"""The store in PostgreSQL: its fence, its size, what it makes of damage, and moving in and out."""

import asyncio
import logging
import shutil
import socket
import weakref
from contextlib import closing
from unittest import mock

import numpy as np
import pytest

from schatten_service.roles import Roles
from schatten_service.settings import Settings
from schatten_service.store import migration
from schatten_service.store.election import Leader
from schatten_service.store.log import Record
from schatten_service.store.opening import election_at
from schatten_service.store.postgres import lease, pieces
from schatten_service.store.store import Store
from schatten_service.write import chunks, journal
from schatten_sketches.errors import Conflict, Damaged, InvalidInput, OutOfSpace, SchattenError, Unavailable
from schatten_sketches.spec import Spec
from tests.support.backups import held_by, held_in
from tests.support.in_process import Cluster, Harness
from tests.support.incidents import watched
from tests.support.postgres import PASSWORD, PROGRAMS, USER
from tests.support.processes import ROOT, free_port, problem, run

pytestmark = pytest.mark.slow

MEGABYTE = 1 << 20


@pytest.fixture
def url(postgres):
    return postgres.new_database()


def fill(harness):
    """A large page and a small one, and in the log a large batch and a small one."""
    harness.create("m", Spec(size=16), window=1)
    for time, count in enumerate([10_000, 1, 10_000, 1]):
        harness.run(harness.add("m", range(count), 0, 1, key=b"%d" % time, time=time))
        if time == 1:
            harness.checkpoint()


def record(version, payload=b"x"):
    return Record(1, version, 1, 0.5, bytes(16), b"", payload)


WRITES = {
    "a batch": lambda store: store.log.append([record(5)]),
    "a large batch": lambda store: store.log.stage(bytes(99), b"", b""),
    "a page": lambda store: store.pages.write([b"x"]),
    "a checkpoint": lambda store: store.checkpoint({}, {}, store.log.seal(), 1e18),
    "a cut of the log": lambda store: store.log.cut(store.log.seal(), ()),
    "a deletion": lambda store: store.remove(1),
    "a verdict": lambda store: store.add_derived("verdicts", 1, {0: "[]"}),
}


def dump(postgres, url):
    tables = postgres.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'schatten' AND tablename != 'lease'", url)
    return {name: postgres.sql(f"SELECT * FROM schatten.{name} AS row ORDER BY row", url) for (name,) in tables}


@pytest.mark.parametrize("write", WRITES)
def test_a_leader_that_does_not_know_of_its_successor_can_write_nothing(postgres, url, write, monkeypatch):
    with Harness(url) as harness:
        fill(harness)
    monkeypatch.setattr(lease, "RENEW_EVERY", 60)
    monkeypatch.setattr(lease, "SECONDS", 120.0)
    with closing(election_at(url, 0)) as election, closing(election.campaign("http://old")) as store:
        list(store.recover())
        before = dump(postgres, url)
        postgres.sql("UPDATE schatten.lease SET epoch = epoch + 1", url)
        assert store.lapse() is None
        with pytest.raises(Unavailable, match="another coordinator has become the leader"):
            WRITES[write](store)
        assert (dump(postgres, url), bool(store.lapse())) == (before, True)


def test_a_transaction_that_was_left_open_holds_up_no_successor(postgres, url, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_EVERY", 60)
    monkeypatch.setattr(lease, "SECONDS", 120.0)
    with closing(election_at(url, 0)) as first, closing(election_at(url, 0)) as second:
        with closing(first.campaign("http://old")) as old, pytest.raises(Unavailable):  # noqa: PT012
            assert second.campaign("http://new") == Leader(first.holder, "http://old")
            with old.catalog.transaction() as db:
                db.put("summaries", [(1, 1)])
                postgres.sql("UPDATE schatten.lease SET expires = now()", url)
                new = second.campaign("http://new")
                new.catalog.set_summaries(1, 2)
        with closing(new):
            assert (new.catalog.summaries(), new.lapse()) == ({1: 2}, None)


def test_a_leader_whose_log_stops_begins_a_new_term_and_frees_the_last(url, monkeypatch):
    terms = []

    async def fail(_):
        raise ZeroDivisionError

    def on_leading(coordinator):
        terms.append(weakref.ref(coordinator))
        coordinator.journal._queued.set()
        if len(terms) == 3:
            roles.stop()

    monkeypatch.setattr(journal.Journal, "_try_disk", fail)
    logging.disable()  # pytest would keep each fault's traceback
    try:
        with closing(election_at(url, 0)) as election:
            roles = Roles(election, Cluster(), Settings(), on_leading)
            asyncio.run(asyncio.wait_for(roles.run(), 60))
    finally:
        logging.disable(logging.NOTSET)
    assert [term() for term in terms[:2]] == [None, None]


def test_a_commit_is_durable_whatever_the_role_says(postgres, url):
    name = url.rpartition("/")[2]
    for own, wanted in (("off", "on"), ("remote_apply", "remote_apply")):
        postgres.sql(f"ALTER DATABASE {name} SET synchronous_commit = {own}")
        with Harness(url) as harness:
            assert harness.coordinator.store.catalog.select("SHOW synchronous_commit") == [(wanted,)]


@pytest.mark.parametrize("length", [0, 1, 8099, 8100, 8101, 3 * 8100, 3 * 8100 + 1, 7 * 8100 + 5])
def test_a_blob_comes_back_whole_and_in_any_part(url, length, rng, monkeypatch):
    monkeypatch.setattr(pieces, "AT_ONCE", 3)
    with Harness(url) as harness:
        blobs, data = harness.coordinator.store.log.pieces, rng.bytes(length)
        blobs.write(7, data)
        assert blobs.read(7) == data
        for start, end in np.sort(rng.integers(0, length + 1, (20, 2))).tolist():
            assert blobs.excerpt(7, start, end - start) == data[start:end]


def test_large_batches_are_read_again_in_chunks(new_store, monkeypatch):
    monkeypatch.setattr(journal, "LARGE", 50_000)
    monkeypatch.setattr(chunks, "MAX_WINDOWS", 2)
    with Harness(new_store()) as harness:
        harness.create("m", Spec(size=16), window=1)
        for count in (20, 3000, 30_000):
            harness.run(harness.add("m", range(count), 0, 1, time=np.arange(count) % 7))
        before = held_by(harness)
        harness.restart()
        assert held_by(harness) == before


def test_a_staged_batch_that_was_given_up_is_not_appended(new_store):
    with Harness(new_store()) as harness:
        log = harness.coordinator.store.log
        log.unstage(staged := log.stage(b"x", b"", b""))
        with pytest.raises((Unavailable, OSError)):
            log.append_staged(staged, [record(1)])
        harness.restart()
        assert harness.coordinator.store.log.size == 0


def test_the_database_stays_bounded_under_load(postgres, url, rng):
    sizes = []
    with Harness(url) as harness:
        harness.create("m", Spec(size=256))
        for _ in range(16):
            harness.run(harness.add("m", *rng.integers(0, 2**40, (2, 200_000)), 0.37))
            harness.checkpoint()
            sizes += postgres.sql("SELECT pg_database_size(current_database())", url)[0]
    assert sizes[-1] < sizes[3] + 4 * MEGABYTE  # each round writes over 5 MB


@pytest.mark.parametrize(
    ("damage", "stops_all"),
    [
        ("DELETE FROM page_pieces WHERE place = 1", False),
        ("UPDATE pages SET data = 'x' || data", False),
        ("DELETE FROM pages", False),
        ("DELETE FROM log_pieces WHERE place = 1", True),
        ("UPDATE log SET updates = 2", True),
        ("DELETE FROM log WHERE version = 3", True),
        ("DELETE FROM matrices", True),
        ("UPDATE sums SET mass = 7", True),
    ],
)
def test_damage_is_never_read_as_data(postgres, url, damage, stops_all):
    with Harness(url) as harness:
        fill(harness)
    postgres.sql(f"SET search_path = schatten; {damage}", url)
    with pytest.raises(SchattenError, match="is damaged") as raised, Harness(url) as harness:  # noqa: PT012
        assert not stops_all
        held_by(harness)
    assert isinstance(raised.value, Damaged) or not stops_all


@pytest.mark.parametrize("password", ["wr0ng", "wr0@ng", "wr0/ng", "wr0%ng", "wr0 ng", "wr0?ng", "wr0\udcffng"])
def test_a_wrong_password_is_refused_and_not_shown(url, password):
    with pytest.raises(SchattenError, match="password") as raised:
        election_at(url.replace(PASSWORD, password), 60)
    assert not [part for part in ("wr0", "ng@", 'ng"') if part in str(raised.value)]


@pytest.mark.parametrize("place", ["postgresql://127.0.0.1:1?user=u&password=top@secret", "postgresql:/u:secret@h/db"])
def test_a_mistyped_url_shows_no_password_and_is_not_taken_for_a_directory(place, tmp_path):
    done = run("schatten", "migrate", place, tmp_path / "new")
    assert "must be a URL" in done.stderr
    assert "secret" not in done.stderr


def test_a_database_that_is_away_or_of_a_later_release_is_refused(postgres, url):
    with pytest.raises(Unavailable, match="Connection refused"):
        election_at(url.replace(str(postgres.port), str(free_port()), 1), 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(Unavailable, match="timeout"):
        election_at(f"postgresql://127.0.0.1:{silent.getsockname()[1]}/x?connect_timeout=2", 0)
    with closing(election_at(url, 0)) as standby:
        postgres.sql("UPDATE schatten.format SET number = 99", url)
        for attempt in (lambda: election_at(url, 0), lambda: standby.campaign("http://old")):
            with pytest.raises(SchattenError, match=r"format 99, .* upgrade"):
                attempt()


def test_a_full_database_refuses_batches_until_it_has_room(postgres, rng):
    (disk := postgres.folder / "small").mkdir()
    if run("mount", "-t", "tmpfs", "-o", "size=16m", "small", disk).returncode:
        pytest.skip("only root can mount a small disk")
    try:
        shutil.chown(disk, USER)
        postgres.sql(f"CREATE TABLESPACE small LOCATION '{disk}'")
        with Harness(url := postgres.new_database("TABLESPACE small")) as harness:
            harness.create("m", Spec(size=16))
            with pytest.raises(OutOfSpace, match=r"disk of the database .* is full"):  # noqa: PT012
                for acknowledged in range(100):  # noqa: B007
                    harness.run(harness.add("m", *rng.integers(0, 2**40, (2, 50_000)), 1))
            assert "is full" in problem(harness.request("GET", "/readyz"), 503)
            assert harness.total("m")[0].updates == 50_000 * acknowledged
            run("mount", "-o", "remount,size=64m", disk, check=True)
            harness.until(lambda: not any(harness.coordinator.readiness_failures()))
            harness.run(harness.add("m", 0, 0, 1))
            harness.restart()
            assert harness.total("m")[0].updates == 50_000 * acknowledged + 1
        postgres.sql(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")
    finally:
        run("umount", "--lazy", disk, check=True)


def test_a_dump_of_a_running_service_is_a_backup(postgres, url):
    with Harness(url) as harness:
        fill(harness)
        assert "pg_dump" in problem(harness.request("POST", "/v1/backup"), 409)
        copy = postgres.restored(run(PROGRAMS / "pg_dump", url, check=True).stdout)
        assert held_in(copy) == held_by(harness)


@pytest.mark.parametrize("format_", range(1, 7))
def test_every_format_of_a_directory_moves_in_and_out_whole(url, tmp_path, format_):
    def all_in(place):
        with closing(election_at(place, 0)) as election, closing(election.campaign("")) as store:
            rows = {table: list(migration._rows_in(store.catalog, table)) for table in migration._AS_THEY_ARE}
            summaries = {matrix: store.pages.read(page) for matrix, page in store.summaries.items()}
            return rows, summaries, [(*one[:6], bytes(one.payload), one.metadata) for one, _ in sorted(store.recover())]

    old, back = tmp_path / "old", tmp_path / "back"
    shutil.copytree(ROOT / f"tests/golden/format-{format_}/data", old)
    assert migration.migrate(old, url) == migration.migrate(url, back) > 0
    assert all_in(old) == all_in(url) == all_in(back)
    assert held_in(old) == held_in(url) == held_in(back)


def test_incidents_and_waiting_notices_move_in(url, tmp_path):
    shutil.copytree(ROOT / "tests/golden/format-6/data", tmp_path / "data")
    assert run("schatten", "migrate", tmp_path / "data", url).stdout == "copied 1 matrix\n"
    with watched(url) as service:
        service.wait_minutes(1)
        assert [one["note"] for one in service.incidents()] == ["blocked at the gate"]
        assert service.told() == ["reach by eve in m", "A source of m has an error"]


def test_damaged_summaries_do_not_stop_a_migration(postgres, url, tmp_path):
    with Harness(url) as harness:
        fill(harness)
        harness.run(harness.add("m", 0, 0, 1, time=np.arange(40)))
        harness.request("GET", "/v1/findings")
        harness.run(harness.coordinator.watcher.store_all())
        whole = held_by(harness)
    damage = "UPDATE schatten.pages SET checksum = '' WHERE id IN (SELECT page FROM schatten.summaries) RETURNING id"
    assert postgres.sql(damage, url)
    migration.migrate(url, tmp_path / "back")
    assert held_in(tmp_path / "back") == whole


def test_an_interrupted_migration_leaves_an_empty_service_and_can_be_repeated(new_store, tmp_path):
    with Harness(old := tmp_path / "old") as harness:
        fill(harness)
    with mock.patch.object(Store, "add_all", side_effect=OSError), pytest.raises(Unavailable):
        migration.migrate(old, new := new_store())
    with Harness(new) as harness:
        harness.create("m", Spec(size=16))
        harness.restart()
        assert harness.total("m")[0].updates == 0
        harness.request("DELETE", "/v1/matrices/m")
    migration.migrate(old, new)
    assert held_in(new) == held_in(old)


def test_a_migration_needs_a_stopped_service_and_an_empty_target(postgres, url, tmp_path, monkeypatch):
    monkeypatch.setattr(migration, "PATIENCE", 0.3)
    for source in (tmp_path / "none", postgres.new_database()):
        with pytest.raises(InvalidInput, match=r"not a data directory|holds no service"):
            migration.migrate(source, url)
    assert not (tmp_path / "none").exists()
    for running, other in ((url, tmp_path), (tmp_path, url)):
        with Harness(running) as harness:
            fill(harness)
            with pytest.raises(Conflict, match="is using"):
                migration.migrate(running, other)
    with pytest.raises(Conflict, match="has matrices already"):
        migration.migrate(tmp_path, url)
