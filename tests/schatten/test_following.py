"""`push --follow` and `--resume`, against a real service and the real logrotate."""

import errno
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import psutil
import pytest
from typer.main import get_command

from schatten import _cli
from schatten._cli import following
from schatten_readers.text import MAX_LINE
from tests.support.processes import ENV, Service, background, run, wait_for
from tests.support.streams import T

pytestmark = pytest.mark.slow

LOGROTATE = shutil.which("logrotate", path=f"{ENV['PATH']}:/usr/sbin")


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def entries(matrix):
    return {(one["row"], one["col"]): one["value"] for one in matrix.entries()["entries"]}


def resume(service, matrix, path, *flags):
    return service.cli("push", matrix.name, path, "--resume", *flags)


def test_later_lines_are_read_under_the_header_even_after_a_truncation(service, tmp_path):
    matrix, path = service.client.matrix("resumed"), tmp_path / "flows.csv"
    append(path, "\ufeffbytes;dst;src\r\n1;b;a\r\n2;b;")
    assert "no line end yet" in resume(service, matrix, path).stderr
    append(path, "a\r\n")
    assert "1 updates added" in resume(service, matrix, path).stdout
    path.write_text("4;d;c\r\n")
    assert "was truncated" in resume(service, matrix, path).stderr
    assert entries(matrix) == {("a", "b"): 3, ("c", "d"): 4}


def test_a_bad_line_is_named_and_can_be_skipped(service, tmp_path):
    matrix, path = service.create(window="1h"), tmp_path / "edges.txt"
    append(path, "1 2 1500\n" * 3)
    resume(service, matrix, path)
    append(path, "x y z\n3 4 1500000000\n")
    refused = resume(service, matrix, path)
    assert (refused.returncode, "line 4: " in refused.stderr, "--skip-bad-lines" in refused.stderr) == (1, True, True)
    assert "skipped 1 bad line: line 4" in resume(service, matrix, path, "--skip-bad-lines").stderr
    assert entries(matrix) == {(1, 2): 4500, (3, 4): 1.5e9}


def test_where_and_select_apply_to_each_batch(service, tmp_path):
    matrix, path = service.create(keys="text"), tmp_path / "flows.csv"
    for text in ("src,dst,port\na,b,80\n", "a,b,22\na,c,80\n"):
        append(path, text)
        done = resume(service, matrix, path, "--where", "port = 22", "--select", "src as row, dst || port as col")
        assert done.returncode == 0, done.stderr
    assert entries(matrix) == {("a", "b22"): 1}


def test_a_w3c_log_keeps_the_fields_that_it_named_last(service, tmp_path):
    matrix, path = service.create(keys="text"), tmp_path / "u_ex.log"
    append(path, "#Fields: c-ip cs-uri-stem\n192.0.2.1 /a\n#Fields: cs-uri-stem c-ip\n/a 192.0.2.1\n")
    resume(service, matrix, path)
    append(path, "/a 192.0.2.1\n")
    resume(service, matrix, path)
    assert entries(matrix) == {("192.0.2.1", "/a"): 3}


def test_a_host_that_has_another_name_goes_on_from_its_position(service, tmp_path):
    matrix, path = service.create(), tmp_path / "edges.txt"
    append(path, "1 2\n")
    resume(service, matrix, path, "--key", "old-host")
    append(path, "1 2\n")
    resume(service, matrix, path)
    assert (entries(matrix), [source["name"] for source in matrix.sources()]) == ({(1, 2): 2}, [f"old-host:{path}"])


@pytest.mark.parametrize(
    ("data", "cause"), [("1,2\n".encode("utf-16"), "UTF-16"), (b'{"updates": []}\n', "as a whole")]
)
def test_a_file_that_is_not_lines_of_text_cannot_be_followed(service, tmp_path, data, cause):
    (path := tmp_path / "log").write_bytes(data)
    assert cause in resume(service, service.create(), path).stderr


def test_a_pipe_s_lines_are_sent_as_they_come_under_its_header(service):
    matrix = service.create(keys="text")
    command = ["schatten", "push", matrix.name, "-", "--follow", "--url", service.url]
    with subprocess.Popen(command, env=ENV, stdin=subprocess.PIPE, bufsize=0) as push:
        push.stdin.write(b"dst,src\nb,a\nb,")
        wait_for(lambda: matrix.info()["updates"] == 1)
        push.stdin.write(b"a")
    assert (push.returncode, entries(matrix)) == (0, {("a", "b"): 2})


@pytest.mark.skipif(not LOGROTATE, reason="logrotate is not installed")
def test_following_survives_logrotate_and_restarts_of_the_service_and_the_follower(tmp_path):
    def write(count):
        append(path, "".join(f'{{"src": "h{len(written) + n}", "dst": "b", "time": {T}}}\n' for n in range(count)))
        written.extend(range(count))

    def rotate(*directives):
        (tmp_path / "rules").write_text("\n".join([f"{path} {{", "rotate 9", *directives, "}\n"]))
        assert run(LOGROTATE, "--force", "--state", tmp_path / "state", tmp_path / "rules").returncode == 0

    def follow():
        return background("schatten", "push", "web", path, "--follow", "--url", service.url, folder=tmp_path)

    def catch_up():
        wait_for(lambda: sum(matrix["updates"] for matrix in service.client.matrices()) >= len(written))

    path, written = tmp_path / "logs" / "app.json", []
    with Service(tmp_path, workers=1) as service:
        with follow():
            wait_for(lambda: "is waited for" in (tmp_path / "background.log").read_text())
            path.parent.mkdir(0o700)
            for directives in (["create"], ["copytruncate"], ["compress"], ["copytruncate", "compress"]):
                write(30)
                catch_up()
                write(5)
                rotate(*directives)
            service.crash()
            for _ in range(2):
                write(7)
                rotate("compress", "delaycompress")
            service.start()
            write(1)
            catch_up()
        for directives in (["compress"], ["copytruncate", "dateext"]):
            write(9)
            rotate(*directives)
        write(2)
        with follow():
            catch_up()
        reply = service.client.matrix("web").entries(limit=1000)
        assert [one["value"] for one in reply["entries"]] == [1] * len(written)
        assert "lost" not in (tmp_path / "background.log").read_text().replace("nothing is lost", "")


VISIT = '192.0.2.1 - - [04/Mar/2024:07:30:00 +0000] "GET /a HTTP/1.1" 200 7\n'


@pytest.mark.parametrize(
    ("good", "bad"), [("a,b,1\n", "oops\n"), ('{"src":"a","dst":"b"}\n', '{"msg":"hi"}\n'), (VISIT, "turned over\n")]
)
def test_bad_lines_are_skipped_even_alone_or_at_the_start_of_a_file(service, tmp_path, good, bad):
    matrix, path = service.create(keys="text"), tmp_path / "app.log"
    for number, text in enumerate((good * 2, bad, bad * 3 + good, bad, good)):
        if number == 3:
            path.rename(tmp_path / "app.log.1")
        append(path, text)
        assert resume(service, matrix, path, "--skip-bad-lines").returncode == 0
    assert list(entries(matrix).values()) == [4]


def test_a_log_that_was_empty_at_the_first_run_may_be_rotated_before_the_second(service, tmp_path):
    matrix, path = service.create(), tmp_path / "app.log"
    path.touch()
    resume(service, matrix, path)
    append(path, "1 2\n")
    path.rename(tmp_path / "app.1.log")
    append(path, "3 4\n")
    resume(service, matrix, path)
    assert entries(matrix) == {(1, 2): 1, (3, 4): 1}


def test_a_pattern_that_matches_a_rotated_file_counts_it_once(service, tmp_path):
    matrix, path = service.create(), tmp_path / "app.log"
    append(path, "1 2 3\n")
    resume(service, matrix, path)
    rotated = path.rename(tmp_path / "app.1.log")
    append(path, "4 5 6\n")
    assert "app.1.log is taken for a rotated file" in resume(service, matrix, rotated, path).stderr
    assert entries(matrix) == {(1, 2): 3, (4, 5): 6}


@pytest.fixture
def matrix(service):
    return service.create(keys="text")


@pytest.fixture
def catch_up(service, matrix):
    """Resume in this process, on a host of some name, and return the matrix's count of updates."""

    def catch_up(path, *flags, host="one"):
        with mock.patch("socket.gethostname", return_value=host):
            words = ["push", matrix.name, str(path), "--resume", *flags, "--url", service.url]
            get_command(_cli.app).main(words, standalone_mode=False)
        return matrix.info()["updates"]

    return catch_up


@pytest.fixture
def follow(service, matrix, tmp_path_factory):
    @contextmanager
    def follow(path):
        command = "schatten", "push", matrix.name, path, "--follow", "--url", service.url
        with background(*command, folder=tmp_path_factory.mktemp("follower")):
            yield

    return follow


def calls(name, count=3):
    return "".join(f"{name}{n},b,1\n" for n in range(count))


def counted(matrix, count):
    wait_for(lambda: matrix.info()["updates"] >= count)
    assert (matrix.info()["updates"], set(entries(matrix).values())) == (count, {1})


def test_a_new_host_goes_on_in_a_folder_that_was_rotated_and_moved(catch_up, matrix, tmp_path):
    (log := tmp_path / "old" / "app.log").parent.mkdir()
    for number in range(30):
        append(log, calls(f"r{number}-"))
        catch_up(log)
        log.rename(f"{log}.{number}")
    append(log, calls("a"))
    shutil.copytree(log.parent, tmp_path / "new", copy_function=shutil.copy)
    shutil.rmtree(log.parent)
    append(tmp_path / "new" / "app.log.0", calls("late"))
    catch_up(tmp_path / "new" / "app.log", host="two")
    counted(matrix, 96)
    assert len(matrix.sources()) == 1


def test_a_log_is_the_same_through_a_link_and_without(catch_up, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    append(tmp_path / "app.log", calls("a"))
    assert [catch_up(tmp_path / folder / "app.log") for folder in ("link", ".", "link")] == [3, 3, 3]


def test_two_logs_with_the_same_lines_both_count(catch_up, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        append(tmp_path / folder / "app.log", calls("a", 500))
    assert [catch_up(tmp_path / "*" / "app.log") for _ in range(2)] == [1000, 1000]


def test_a_log_may_be_renamed_to_another_that_matches_the_pattern(catch_up, matrix, tmp_path):
    for day in range(3):
        append(tmp_path / "today.log", calls(f"a{day}-"))
        catch_up(tmp_path / "*.log")
        append(tmp_path / "today.log", calls(f"b{day}-"))
        (tmp_path / "today.log").rename(tmp_path / ("before.log", "yesterday.log", "before.log")[day])
        append(tmp_path / "today.log", calls(f"c{day}-"))
        catch_up(tmp_path / "*.log")
        counted(matrix, 9 * day + 9)


def test_an_overlong_line_and_zeros_can_be_skipped(service, catch_up, matrix, tmp_path):
    append(log := tmp_path / "app.log", calls("a") + "x" * MAX_LINE + "\n" + calls("b"))
    assert "line 4 is longer" in resume(service, matrix, log).stderr
    assert "line 4 is longer" in matrix.sources()[0]["error"]
    assert catch_up(log, "--skip-bad-lines") == 6
    log.rename(f"{log}.1")
    append(log, "c\0\0\0\0\n" + "\0" * MAX_LINE + calls("c"))
    assert catch_up(log, "--skip-bad-lines") == 9
    assert [matrix.sources()[0][field] for field in ("skipped", "lag", "error")] == [2, 0, None]


def test_an_overlong_line_of_a_pipe_can_be_skipped(service, matrix):
    command = ["schatten", "push", matrix.name, "-", "--follow", "--skip-bad-lines", "--url", service.url]
    subprocess.run(command, env=ENV, input=calls("a") + "x" * 2 * MAX_LINE + "\n" + calls("b"), text=True, check=True)
    counted(matrix, 6)


def test_a_file_with_a_header_and_one_record_or_none_holds_up_nothing(catch_up, tmp_path):
    log, header = tmp_path / "u_ex.log", "#Fields: c-ip cs-uri-stem\n"
    append(log, f"{header}192.0.2.1 /a\n")
    assert catch_up(log) == 1
    log.rename(f"{log}.2")
    append(tmp_path / "u_ex.log.1", f"#Date: 2024-03-04 00:00:00\n{header}")
    append(log, f"{header}192.0.2.2 /a\n")
    assert catch_up(log) == 2


def test_a_log_may_be_rotated_with_only_its_header_before_there_is_a_matrix(service, tmp_path):
    log, header = tmp_path / "calls.csv", "src,dst,count\n"
    append(log, header)
    with background("schatten", "push", "later", log, "--follow", "--url", service.url, folder=tmp_path) as follower:
        wait_for(lambda: str(log) in [file.path for file in psutil.Process(follower.pid).open_files()])
        log.rename(f"{log}.1")
        append(log, header + calls("a"))
        wait_for(lambda: any(one["name"] == "later" and one["updates"] == 3 for one in service.client.matrices()))


def test_a_new_file_that_cannot_be_opened_holds_up_no_other(service, matrix, tmp_path, monkeypatch):
    def refusing(path, *arguments, **options):
        if path.name == "secret.log":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return opening(path, *arguments, **options)

    def meanwhile(_):
        assert time.monotonic() < deadline
        if not (tmp_path / "secret.log").exists():
            for name in ("secret", "web"):
                append(tmp_path / f"{name}.log", calls(name))
        elif (count := matrix.info()["updates"]) == 3:
            monkeypatch.setattr(Path, "open", opening)
        elif count >= 6:
            raise KeyboardInterrupt

    opening, deadline = Path.open, time.monotonic() + 120
    monkeypatch.setattr(Path, "open", lambda path, *a, **o: (opening if "a" in a else refusing)(path, *a, **o))
    monkeypatch.setattr(following, "time", mock.Mock(wraps=time, sleep=meanwhile))
    words = ["push", matrix.name, str(tmp_path / "*.log"), "--follow", "--url", service.url]
    get_command(_cli.app).main(words, standalone_mode=False)
    counted(matrix, 6)


def test_a_pattern_takes_up_new_files(follow, matrix, tmp_path):
    with follow(tmp_path / "*.log"):
        append(tmp_path / "a.log", calls("a"))
        counted(matrix, 3)
        (tmp_path / "a.log").rename(tmp_path / "renamed.log")
        for name in ("renamed", "a", "b"):
            append(tmp_path / f"{name}.log", calls(f"{name}-later"))
        counted(matrix, 12)
        wait_for(lambda: len(matrix.sources()) == 3)
        append(tmp_path / "renamed.log", calls("last"))
        counted(matrix, 15)


def test_a_bad_line_is_reported_and_passed_once_the_reading_allows_it(service, follow, matrix, tmp_path):
    append(log := tmp_path / "app.log", calls("a", 50) + "oops\n" + calls("b"))
    with follow(log):
        (source,) = wait_for(lambda: [source for source in matrix.sources() if source.get("error")])
        assert ("line 51" in source["error"], source["lag"]) == (True, len("oops\n" + calls("b")))
        assert f'stopped{{matrix="{matrix.name}",source="{source["name"]}"}} 1' in service.http.get("/v1/metrics").text
        counted(matrix, 50)
        service.http.patch(f"/v1/matrices/{matrix.name}", json={"reading": {"skip_bad_lines": True}})
        counted(matrix, 53)
        wait_for(lambda: [matrix.sources()[0][field] for field in ("error", "skipped", "lag")] == [None, 1, 0])


def test_a_source_that_is_deleted_under_its_follower_is_not_sent_again(follow, matrix, tmp_path):
    append(log := tmp_path / "app.log", calls("a"))
    with follow(log):
        counted(matrix, 3)
        log.rename(f"{log}.1")
        append(log, calls("b"))
        counted(matrix, 6)
        wait_for(lambda: "lag" in matrix.sources()[0])
        matrix.remove_source(matrix.sources()[0]["name"])
        append(log, calls("c"))
        counted(matrix, 9)
    append(log, calls("d"))
    with follow(log):
        counted(matrix, 12)


def test_a_log_that_is_mostly_skipped_has_an_error_until_good_lines_come(catch_up, matrix, tmp_path):
    errors = []
    for text in (calls("a", 30), "oops\n" * 100, "", calls("b")):
        append(tmp_path / "app.log", text)
        catch_up(tmp_path / "app.log", "--skip-bad-lines")
        errors.append("most of its recent records" in (matrix.sources()[0]["error"] or ""))
    assert errors == [False, True, True, False]
