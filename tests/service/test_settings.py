"""A matrix's settings, over HTTP, from Python and from the command line."""

import json
from datetime import timedelta

import numpy as np
import pytest

from schatten import InvalidInput
from tests.support.in_process import Harness
from tests.support.processes import problem
from tests.support.streams import HOUR, T

DEFAULTS = {
    "keep": 1440,
    "reading": {},
    "max_entries": 393_216,
    "lateness": "1m",
    "ignore": [],
    "least": 0,
    "reference": None,
    "alarms_per_week": 1,
    "most": None,
    "watch": ["reach", "volume", "drop", "drift", "norm"],
    "zone": "UTC",
}
CHANGED = DEFAULTS | {
    "keep": 9,
    "reading": {"base": 1},
    "max_entries": 7,
    "lateness": "2h",
    "ignore": [{"row": 3}],
    "least": 0.5,
    "alarms_per_week": 3,
    "most": 1e6,
    "watch": ["reach:row"],
    "zone": "Europe/Berlin",
}


def settings_in(info):
    return {name: info[name] for name in DEFAULTS}


def test_changes_hold_across_restarts_and_null_restores_a_default(new_store):
    with Harness(new_store()) as harness:
        harness.request("PUT", "/v1/matrices/m", json={"window": 60})
        for body, expected in ((CHANGED, CHANGED), ({}, CHANGED), (dict.fromkeys(CHANGED), DEFAULTS)):
            harness.run(harness.add("m", 0, 0, 1))
            assert settings_in(harness.request("PATCH", "/v1/matrices/m", json=body).json()) == expected
            for step in (harness.restart, harness.checkpoint, harness.restart):
                step()
                assert settings_in(harness.request("GET", "/v1/matrices/m").json()) == expected


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('{"least": 5, "keep": 0}', "keep"),
        ('{"keep": 5, "least": NaN}', "least"),
        ('{"size": 8}', "size is fixed"),
        ("[]", "JSON object"),
        ("{", "not valid JSON"),
    ],
)
def test_a_bad_change_names_its_cause_and_changes_nothing(service, body, cause):
    matrix = service.create(window=60)
    assert cause in problem(service.http.patch(f"/v1/matrices/{matrix.name}", content=body), 422)
    assert settings_in(matrix.info()) == DEFAULTS


def test_python_creates_and_changes_with_its_own_types(service):
    matrix = service.create(window=60, lateness=timedelta(hours=2), ignore=[{"row": np.int64(3)}])
    assert (
        settings_in(matrix.configure(**{name: CHANGED[name] for name in CHANGED.keys() - {"lateness", "ignore"}}))
        == CHANGED
    )
    with pytest.raises(InvalidInput, match="unknown setting"):
        matrix.configure(lest=1)


def test_the_command_adds_and_removes_rules(service):
    def configure(*flags):
        return json.loads(service.cli("configure", matrix.name, "--json", *flags, check=True).stdout)

    matrix = service.create(window=60, keys="text", ignore=[{"col": "a"}], least=3)
    changed = configure("--ignore", "row=b,c=d,col=e*", "--unignore", "col=a", "--reset", "least", "--skip-bad-lines")
    assert changed == DEFAULTS | {"ignore": [{"row": "b,c=d", "col": "e*"}], "reading": {"skip_bad_lines": True}}

    flags = "--watch", "reach:row,drop", "--zone", "Asia/Tokyo", "--most", "50", "--alarms-per-week", "2.5"
    configure("--ignore", "row=x", "--reason", "an audit", "--until", "2030-01-01", *flags)
    changed = configure("--unignore", "row=b,c=d,col=e*", "--reset", "reading")
    own = {"watch": ["reach:row", "drop"], "zone": "Asia/Tokyo", "most": 50, "alarms_per_week": 2.5}
    assert changed == DEFAULTS | own | {"ignore": [{"row": "x", "reason": "an audit", "until": "2030-01-01T00:00:00Z"}]}


def test_a_stored_reading_applies_to_every_interface_unless_overridden(service, tmp_path):
    matrix = service.create(reading={"columns": "row:a,col:b,delta:c", "base": 1})
    (path := tmp_path / "in.csv").write_text("c,b,a\n5,2,1\n")
    service.post(matrix, content=path.read_bytes()).raise_for_status()
    matrix.update(path)
    service.cli("push", matrix.name, path, check=True)
    service.post(matrix, content=path.read_bytes(), params={"base": 0}).raise_for_status()
    assert matrix.entries()["entries"] == [{"row": 0, "col": 1, "value": 15}, {"row": 1, "col": 2, "value": 5}]


def test_max_entries_applies_to_windows_ranges_and_the_total(service):
    matrix, keys = service.create(size=16, window="1h", max_entries=20_000), np.arange(4000)
    for hour in range(6):
        matrix.update(keys + 4000 * hour, keys, time=T + HOUR * hour)
    views = [matrix.during(T, T + HOUR), matrix.during(T, T + 5 * HOUR), matrix]
    assert [view.schatten(2).method == "exact" for view in views] == [True, True, False]
    matrix.configure(max_entries=30_000)
    assert [view.schatten(2).method == "exact" for view in (matrix.during(T), matrix)] == [True, False]


def test_a_lower_max_entries_takes_effect_at_the_next_addition(service):
    (matrix := service.create()).update(range(100), range(100))
    matrix.configure(max_entries=10)
    matrix.update(0, 0)
    assert not matrix.entries()["whole"]
