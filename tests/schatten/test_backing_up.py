"""`schatten backup`, a failover and the tokens, with real processes."""

import json
import shutil
import threading

import pytest

import schatten
from schatten_service.store.directory.formats import FORMAT
from schatten_service.store.directory.store import DataDirectory
from tests.support.processes import Service, background, run, wait_for
from tests.support.stubs import reply, stub_server

pytestmark = pytest.mark.slow

TOKENS = {"token": "t0ken-all", "read_token": "t0ken-read", "write_token": "t0ken-write"}


@pytest.fixture
def primary(tmp_path):
    with Service(tmp_path, workers=1, **TOKENS) as service:
        yield service


def test_a_followed_log_loses_nothing_in_a_failover_to_a_backup(primary, tmp_path):
    def command(token, *words):
        return run("schatten", *words, "--url", primary.url, env={"SCHATTEN_TOKEN": TOKENS[token]}, cwd=tmp_path)

    def started(token, *words):
        return background(
            "schatten", *words, "--url", primary.url, folder=tmp_path, env={"SCHATTEN_TOKEN": TOKENS[token]}
        )

    def write(first, count):
        with (tmp_path / "flows.log").open("a") as log:
            log.writelines(f"{n},{n},1,{1_700_000_000 + 60 * n}\n" for n in range(first, first + count))
        wait_for(lambda: matrix.info()["updates"] == first + count)

    matrix, output = primary.client.create("flows", window="1h", keep=9), (tmp_path / "background.log").read_text
    refused = command("read_token", "backup", "standby")
    assert (refused.returncode, "needs SCHATTEN_TOKEN" in refused.stderr) == (1, True)
    assert not (tmp_path / "standby").exists()

    with started("write_token", "push", "flows", "flows.log", "--follow", "--window", "1h", "--keep", 9):
        write(0, 100)
        assert "standby holds the service as it was at 20" in command("token", "backup", "standby").stdout
        write(100, 50)  # the copy lacks these
        primary.crash()
        shutil.rmtree(primary.data)
        with started("token", "backup", "standby", "--every", "1s") as copier:
            wait_for(lambda: "standby is as it was; trying again" in output())
            primary.env["SCHATTEN_DATA_DIR"] = str(tmp_path / "standby")
            primary.start()
            assert (copier.wait(60), "a service is running on standby" in output()) == (1, True)
        wait_for(lambda: matrix.info()["updates"] == 150)  # with no new line to prompt the follower
        write(150, 10)
    assert (matrix.rank(), matrix.schatten(1)) == (160, pytest.approx(160))

    assert "`schatten backup` keeps them" in command("read_token", "export", "flows", "-o", "all.sketch").stderr
    pushed = command("write_token", "push", "flows", "all.sketch", "--time", "2023-11-15T00:00:00Z")
    assert "holds no times: it all counts in the window of 2023-11-15T00:00:00Z" in pushed.stderr
    assert "to a matrix that exists" in command("write_token", "push", "other", "all.sketch").stderr
    assert "t0ken" not in output() + primary.log.read_text()


def test_a_copier_blocked_on_a_dead_service_exits_when_its_directory_is_opened(primary, tmp_path):
    def describe(request):
        reply(request, statuses.pop(0) if statuses else 200, json.dumps({"format": FORMAT}).encode())

    def stall(_):
        has_begun.set(), is_over.wait()

    statuses, has_begun, is_over = [404], threading.Event(), threading.Event()
    run("schatten", "backup", "copy", "--url", primary.url, env={"SCHATTEN_TOKEN": TOKENS["token"]}, cwd=tmp_path)
    with stub_server(GET=describe, POST=stall) as dead:
        command = "schatten", "backup", "copy", "--every", "1s", "--url", f"http://{dead}"
        with background(*command, folder=tmp_path) as copier:
            assert has_begun.wait(60)
            DataDirectory(tmp_path / "copy").close()
            assert copier.wait(60) == 1
        is_over.set()
    assert "a service is starting on copy" in (tmp_path / "background.log").read_text()


def test_the_version_flag_prints_the_version():
    assert run("schatten", "--version").stdout == f"schatten {schatten.__version__}\n"
