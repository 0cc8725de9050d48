"""A file that is pushed again adds only what the service lacks, whatever its format and however it was sent before."""

import os
import sys
from itertools import count
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from typer.main import get_command

from schatten import Conflict, InvalidInput, Sketch, _cli
from schatten._client.target import Target
from schatten._follow.fingerprints import Contents, hashed
from schatten._local.bulk import Bulk
from schatten_sketches.batch import Rows, Updates
from tests.support.streams import T

pytestmark = pytest.mark.slow

WRITERS = {
    "flows.csv": lambda frame, path: frame.to_csv(path, index=False),
    "flows.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "flows.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "flows.json": lambda frame, path: frame.to_json(path, orient="records"),
    "flows.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=len(frame) // 3),
}


def flows(count, first=0):
    numbers = np.arange(first, first + count)
    return pd.DataFrame({"src": [f"a{n}" for n in numbers], "dst": "b", "count": 1, "time": T + 60 * numbers})


def write(path, frame):
    WRITERS[path.name](frame, path)
    return path


@pytest.fixture
def matrix(service):
    return service.client.matrix(os.urandom(8).hex())


@pytest.fixture
def push(service, matrix):
    """Run the command in this process, and return the matrix's count of updates."""

    def push(*words):
        get_command(_cli.app).main(["push", matrix.name, *map(str, words), "--url", service.url], standalone_mode=False)
        return matrix.info()["updates"]

    return push


@pytest.fixture(scope="module")
def scheduler():
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        yield "--scheduler", cluster.scheduler_address


def interrupted(push, requests, *words):
    """Stop a push after this many requests, and return whether it had more to send."""
    made = count()

    def dying(request):
        def request_or_die(*arguments):
            if next(made) == requests:
                raise InterruptedError
            return request(*arguments)

        return request_or_die

    try:
        with mock.patch.multiple(Target, _post=dying(Target._post), report=dying(Target.report)):
            push(*words)
    except InterruptedError:
        return True
    return False


def values(matrix):
    return {entry["value"] for entry in matrix.entries(limit=10_000)["entries"]}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_has_grown_adds_only_its_new_records(push, matrix, tmp_path, name):
    assert [push(write(tmp_path / name, flows(size))) for size in (30, 30, 40, 300)] == [30, 30, 40, 300]
    assert values(matrix) == {1}


@pytest.mark.parametrize("name", ["flows.csv", "flows.jsonl"])
def test_a_push_and_a_follower_go_on_from_each_other(push, matrix, tmp_path, name):
    for size, flags in enumerate(([], ["--resume"], [], [], ["--resume"], ["--resume"], []), 1):
        for _ in range(2):
            assert push(write(tmp_path / name, flows(50 * size)), *flags) == 50 * size
    assert (values(matrix), len(matrix.sources())) == ({1}, 1)


def test_a_follower_finishes_a_pushed_log_after_its_rotation_and_keeps_its_header(push, matrix, tmp_path):
    (log := tmp_path / "app.log").write_text("bytes,dst,src\n1,b,a")
    push(log)
    log.write_text("bytes,dst,src\n1,b,a\n2,b,a\n")
    log.rename(tmp_path / "app.log.1")
    log.write_text("4,b,a\n")
    push(log, "--resume")
    assert matrix.entries()["entries"] == [{"row": "a", "col": "b", "value": 7}]


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_a_file_is_known_on_another_host_and_through_a_link(push, tmp_path, flags):
    push(write(tmp_path / "flows.csv", flows(10)))
    (tmp_path / "link").symlink_to(tmp_path)
    with mock.patch("socket.gethostname", return_value="another"):
        assert push(write(tmp_path / "link" / "flows.csv", flows(20)), *flags) == 20


def test_a_path_may_be_used_for_other_contents_or_read_in_another_way(push, tmp_path, capsys):
    path = write(tmp_path / "flows.csv", flows(10))
    for _ in range(2):
        push(path)
        assert push(path, "--columns", "row:dst,col:src") == 20
    assert push(write(path, flows(10, first=10))) == 30
    assert "all of it is added" in capsys.readouterr().err


@pytest.mark.parametrize(
    "edit",
    [
        lambda frame: frame.drop(index=50),
        lambda frame: frame.replace("a0", "z"),
        lambda frame: pd.concat([flows(5, first=500), frame]),
        lambda frame: frame[:10],
        lambda frame: flows(100, first=40),
    ],
    ids=["a line is deleted", "a line is changed", "lines are put first", "an older copy", "a rolling export"],
)
@pytest.mark.parametrize("flags", [[], ["--window", "1h"]])
def test_a_file_that_was_edited_is_refused_unless_it_has_a_new_key(push, tmp_path, edit, flags):
    push(path := write(tmp_path / "flows.csv", flows(100)), *flags)
    write(path, edited := edit(flows(100)))
    with pytest.raises(Conflict, match="count twice"):
        push(path)
    assert [push(path, "--key", "again") for _ in range(2)] == [100 + len(edited)] * 2


def test_new_events_among_the_same_few_keys_are_not_taken_for_an_edit(push, tmp_path, rng):
    for day in (1, 2):
        np.savetxt(path := tmp_path / "today.csv", rng.integers(0, 20, (2000, 2)), "%d", ",")
        assert push(path) == 2000 * day


def test_a_folder_is_pushed_again_after_rotations(push, matrix, tmp_path):
    log = tmp_path / "flows.csv"
    for turn in range(6):
        for number in reversed(range(turn)):
            (tmp_path / f"flows.{number}.csv" if number else log).rename(tmp_path / f"flows.{number + 1}.csv")
        write(log, flows(20, first=30 * turn))
        assert push(tmp_path) == 30 * turn + 20
        write(log, flows(30, first=30 * turn))
    assert values(matrix) == {1}


def test_a_file_that_was_followed_through_a_link_is_known_by_its_own_name(push, tmp_path):
    (link := tmp_path / "current.csv").symlink_to(path := write(tmp_path / "flows.csv", flows(10)))
    push(link, "--resume")
    assert (push(write(path, flows(20))), push(link, "--resume")) == (20, 20)


def test_a_file_that_has_grown_is_known_under_another_time(push, tmp_path):
    for size in (10, 20):
        assert push(write(tmp_path / "flows.csv", flows(size)), "--window", "1h", "--time", T + size) == size


@pytest.mark.parametrize("start", ["", "1,1,1\n"])
def test_a_line_that_was_half_written_is_corrected(push, matrix, tmp_path, start):
    (path := tmp_path / "flows.csv").write_text(f"{start}2,2,3")
    push(path)
    path.write_text(f"{start}2,2,35\n3,3,1\n")
    with pytest.raises(InvalidInput, match="half written"):
        push(path, "--resume")
    for flags in ([], [], ["--resume"]):
        push(path, *flags)
        assert [entry["value"] for entry in matrix.entries()["entries"]] == [35, 1] + [1] * bool(start)


def test_a_dense_table_that_has_moved_down_in_its_folder_is_refused(push, tmp_path, rng):
    for name in ("1", "2"):
        np.save(tmp_path / f"part-{name}.npy", rng.random((4, 5)))
    push(tmp_path)
    np.save(tmp_path / "part-10.npy", rng.random((4, 5)))
    with pytest.raises(Conflict, match="another row"):
        push(tmp_path)


def test_a_file_that_grows_while_a_cluster_reads_it_counts_once(push, tmp_path, scheduler):
    path, posts = write(tmp_path / "flows.csv", flows(10)), Bulk.posts

    def after_growth(*arguments):
        write(path, flows(15))
        return posts(*arguments)

    with mock.patch.object(Bulk, "posts", after_growth), pytest.raises(Conflict, match="has changed"):
        push(path, *scheduler)
    assert push(path, *scheduler) == 15


def test_a_file_that_is_named_twice_counts_twice_and_a_sketch_once(push, tmp_path):
    (sketch := Sketch(keys="text")).update("a", "b")
    (saved := tmp_path / "a.sketch").write_bytes(sketch.to_bytes())
    path = write(tmp_path / "flows.csv", flows(10))
    assert [push(path, path, saved) for _ in range(2)] == [21, 21]


@pytest.mark.parametrize(("flags", "total"), [([], 5), (["--key", "k"], 3)])
def test_a_pipe_is_known_again_only_under_a_key(push, tmp_path, flags, total):
    for text in ("0,0\n1,1\n", "0,0\n1,1\n2,2\n"):
        (path := tmp_path / "piped").write_text(text)
        with path.open() as stdin, mock.patch.object(sys, "stdin", stdin):
            updates = push("-", *flags)
    assert updates == total


@pytest.mark.parametrize("requests", range(5))
def test_rows_that_take_several_requests_count_once_wherever_a_push_stops(push, matrix, tmp_path, requests):
    frame = pd.DataFrame({"time": T + 3600 * (np.arange(30) % 5), "embedding": list(np.eye(30))})
    frame[:20].to_parquet(path := tmp_path / "rows.parquet")
    flags = "--kind", "rows", "--shape", "-,30", "--window", "1h"
    assert interrupted(push, requests, path, *flags)
    frame.to_parquet(path)
    assert push(path, *flags) == 30
    assert np.array_equal(matrix.export().gram(), np.eye(30))


@pytest.mark.parametrize("timing", [[], ["--window", "1h"]])
def test_a_folder_counts_once_wherever_a_push_from_a_cluster_stops(push, matrix, tmp_path, scheduler, timing):
    for requests in count():
        for part in (0, 1):
            flows(10, first=10 * (2 * requests + part)).to_parquet(tmp_path / f"{requests}-{part}.parquet")
        had_more = interrupted(push, requests, tmp_path, *scheduler, *timing)
        assert push(tmp_path, *scheduler, *timing) == 20 * (requests + 1)
        if not had_more:
            break
    assert (requests > 4, values(matrix)) == (True, {1})


def test_a_cluster_push_and_a_local_push_continue_from_each_other(push, matrix, tmp_path, scheduler):
    path = write(tmp_path / "flows.csv", flows(10))
    assert [push(path, *flags) for flags in (scheduler, scheduler)] == [10, 10]
    with pytest.raises(Conflict, match="none of --resume"):
        push(path, "--resume")
    assert [push(path, *flags) for flags in ([], ["--resume"], scheduler)] == [10, 10, 10]
    assert (push(write(path, flows(20)), *scheduler), values(matrix)) == (20, {1})


@pytest.mark.parametrize("way", ["plain", "--resume", "on a cluster"])
def test_a_push_that_creates_a_matrix_keeps_all_its_windows(push, matrix, tmp_path, scheduler, way):
    files = [tmp_path / "early.csv", tmp_path / "late.csv"]
    for number, file in enumerate(files):
        flows(750, first=750 * number).to_csv(file, index=False)
    push(*files, "--window", "1m", *{"plain": [], "--resume": [way], "on a cluster": scheduler}[way])
    assert (matrix.info()["keep"], matrix.info()["since"]) == (1500, None)


def test_the_client_warns_of_updates_that_no_window_keeps(service, caplog):
    matrix = service.create(keys="text", window="1m", keep=2)
    matrix.update(flows(3))
    assert "more windows than the 2" in caplog.text
    caplog.clear()
    matrix.update(flows(1))
    assert "too old for any window" in caplog.text


def test_the_hashes_that_the_service_stores_never_change():
    updates = Updates(np.array([1, 2]), np.array([3, 4], np.uint16), np.array([5, -6], np.int8), np.array([T, T]))
    batches = [updates, Rows(np.eye(2, dtype=np.float32)), Rows(np.eye(2)).sparse()]
    digests = [Contents().with_batch(*one).fingerprint.digest for one in hashed(batches, "key")]
    assert digests == [9146382810947756228, 10688938041074462882, 1276818769361799874]
