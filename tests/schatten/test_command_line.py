"""The commands, as processes."""

import io
import json
import os
import pty
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from schatten import Sketch
from tests.support.matrices import stream, torus_laplacian
from tests.support.processes import ENV, free_port, run

pytestmark = pytest.mark.slow


@pytest.fixture
def small(tmp_path):
    (path := tmp_path / "small [b].csv").write_text("0,0,3\n1,1,4\n")
    return path


def test_a_small_file_is_exact_and_a_pipe_gets_plain_text(small, tmp_path):
    result = run(
        "schatten", "estimate", "-", small, "--p", 2, "--ky-fan", 1, "--plot", tmp_path / "a.png", input="0,0,3\n1,1,4"
    )
    assert result.stdout.splitlines() == [
        "quantity\testimate\t95% interval\tmethod",
        "Schatten-2\t10\t10\texact",
        "Ky Fan 1\t8\t8\texact",
        "rank\t2\t2\texact",
    ]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_terminal_gets_a_progress_bar(small):
    leader, follower = pty.openpty()
    subprocess.run(
        ["schatten", "estimate", small],
        stdout=follower,
        stderr=follower,
        env=os.environ | ENV | {"TERM": "xterm"},
        check=True,
    )
    shown = os.read(leader, 1 << 16).decode()
    assert "reading small [b].csv" in shown
    assert "M/s" in shown


def test_estimate_is_exact_below_four_million_entries_unless_a_size_is_given(tmp_path):
    pd.DataFrame({"row": range(500_000), "col": range(500_000)}).to_parquet(path := tmp_path / "identity.parquet")
    for flags, method in (([], "exact"), (["--size", 1024], "spectrum")):
        result = run("schatten", "estimate", path, "--p", 1, "--json", *flags)
        assert json.loads(result.stdout)["schatten"]["1"]["method"] == method


def test_push_query_copy_export_merge_and_delete(service, small, tmp_path):
    def cli(*arguments, **options):
        result = service.cli(*arguments, cwd=tmp_path, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert "2 updates added" in cli("push", "cli", small, "--shape", "2,2")
    cli("copy", "cli", "cli-before")
    cli("export", "cli", "-o", "a.sketch")
    cli("merge", "a.sketch", small, "-o", "b.sketch")
    cli("push", "cli", "b.sketch", "-", input="0,0,3\n1,1,4\n")
    answers = json.loads(
        cli("query", "cli", "--minus", "cli-before", "--p", "inf", "--p", "0.5", "--ky-fan", 2, "--json")
    )
    assert answers["schatten"].keys() == {"inf", "0.5"}
    assert answers["ky_fan"]["2"] == {
        "estimate": 21,
        "lower": 21,
        "upper": 21,
        "confidence": 0.95,
        "method": "exact",
        "version": 3,
    }
    assert "Schatten-2\t5\t" in cli("estimate", "b.sketch", "--minus", "a.sketch")
    cli("delete", "cli-before")
    listed = cli("list")
    assert "\ncli\tgeneral\t2,2\t1024\tinteger\t3\t8\t32\t-\n" in listed
    assert "cli-before" not in listed


def test_an_interrupted_push_can_be_run_again(service, tmp_path, rng):
    frame, expected = (
        pd.DataFrame(dict(zip(("row", "col", "delta"), stream(600_000, rng), strict=True))),
        Sketch(size=64),
    )
    frame.to_parquet(path := tmp_path / "edges.parquet")
    expected.update(frame)
    dies_after_one_batch = """
import os, sys
from schatten._client import http as _http
from schatten import _cli
request = _http.Session.request
def dying(self, method, *arguments, **options):
    reply = request(self, method, *arguments, **options)
    return os._exit(9) if method == "POST" else reply
_http.Session.request = dying
_cli.main()
"""
    arguments = ["push", "resumed", path, "--size", 64, "--url", service.url]
    assert run(sys.executable, "-c", dies_after_one_batch, *arguments).returncode == 9
    assert "262,144 were there" in run("schatten", *arguments).stdout
    assert service.client.matrix("resumed").export().to_bytes() == expected.to_bytes()
    run("schatten", *arguments, "--key", "again")
    assert np.array_equal(service.client.matrix("resumed").export()._state.values, 2 * expected._state.values)


def test_a_failure_names_its_cause_without_a_traceback(service, small, tmp_path):
    (bad := tmp_path / "bad.csv").write_text("0,0,1\n0,0,?\n")
    for arguments, words in [
        (["estimate", tmp_path / "absent.csv"], "absent.csv: No such file"),
        (["estimate", small, "--p", "-1"], "p must"),
        (["push", "never", small, bad], "bad.csv: line 2"),
        (["query", "never"], "no matrix named 'never'"),
        (["list", "--url", f"127.0.0.1:{free_port()}"], "cannot reach"),
        (["serve", "--workers", 1, "--scheduler", "tcp://127.0.0.1:1"], "not both"),
    ]:
        result = service.cli(*arguments)
        assert (result.returncode, result.stdout) == (1, "")
        assert words in result.stderr
        assert "Traceback" not in result.stderr


def test_control_characters_in_a_file_name_are_escaped(service, tmp_path):
    (path := tmp_path / os.fsdecode(b"a\x1b[31m\x07\n\xe2\x80\xae$x^$\xff.csv")).write_text("0,0,1\n")
    escaped = r"a\x1b[31m\x07\n\u202e$x^$\udcff.csv"
    assert run("schatten", "estimate", path, "--plot", tmp_path / "a.svg").returncode == 0
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert escaped in service.cli("push", "odd-name", path).stdout
    assert escaped in run("schatten", "merge", path, "-o", f"{path}.sketch").stdout
    assert escaped in run("schatten", "estimate", f"{path}.absent").stderr


def test_an_ascii_console_gets_ascii_replacements():
    result = run("schatten", "plan", "--rows", 10**9, "--cols", 10**9, "--p", 1, env={"PYTHONIOENCODING": "ascii"})
    assert "Nguyen" in result.stdout
    assert "n^2/D^4" in result.stdout


def test_multi_pass_and_row_order_estimate_the_norms(tmp_path):
    case, path = torus_laplacian(20), tmp_path / "torus.txt"
    entries = case.matrix.tocsr().tocoo()
    np.savetxt(text := io.StringIO(), np.c_[entries.row, entries.col, entries.data], fmt="%d")
    for flag in ("--multi-pass", "--row-order"):
        answers = json.loads(
            run("schatten", "estimate", "-", flag, "--p", 4, "--p", 6, "--json", input=text.getvalue()).stdout
        )
        assert [answers["schatten"][p]["estimate"] for p in "46"] == pytest.approx(
            [case.norm(4), case.norm(6)], rel=0.02
        )
    path.write_text(text.getvalue() + "3 3 1\n")
    assert "torus.txt: update 2001 is in row 3" in run("schatten", "estimate", path, "--row-order").stderr
