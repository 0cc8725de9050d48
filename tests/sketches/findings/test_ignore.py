"""Which entries a rule matches, and which settings are refused."""

import pytest

from schatten import InvalidInput, Sketch
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.ignore import rules_on
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec

TEXT = Spec(keys="text")
ROWS = ["10.9.0.1", "10.90.0.1", "10.9.300.1", "fd00::7", "::ffff:10.9.1.1", "backup-1", "backup.1", "zoë", "a\nb"]


def left_out(rules, rows, cols, spec=TEXT):
    (sketch := Sketch(**spec.to_dict())).update(rows, cols)
    window = activity_of(sketch._state, 0, 60, MatrixSettings().changed({"ignore": rules}, spec).ignore)
    kept = window.state.keys_of(0, window.pairs.rows)
    return [row for row in rows if row not in kept]


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [
        ("10.9.0.1", ["10.9.0.1"]),
        ("10.9.0.0/16", ["10.9.0.1", "::ffff:10.9.1.1"]),
        ("fd00::/8", ["fd00::7"]),
        ("ff00::/8", []),
        ("10.9.0.0/255.255.0.0", ["10.9.0.1", "::ffff:10.9.1.1"]),
        ("backup-*", ["backup-1"]),
        ("backup.?", ["backup.1"]),
        ("zo?", ["zoë"]),
        ("a*b", ["a\nb"]),
        ("(.*", []),
        ("10.9", []),
    ],
)
def test_a_pattern_matches_whole_keys(pattern, matched):
    assert left_out([{"row": pattern}], ROWS, "x") == matched


def test_a_rule_with_both_sides_needs_both():
    rules = [{"row": "a*", "col": "vault"}, {"row": "b*", "col": "db"}]
    assert left_out(rules, ["a1", "a2", "b1", "b2"], ["vault", "db", "vault", "db"]) == ["a1", "b2"]


def test_integer_keys_are_matched_as_numbers_or_by_their_digits():
    assert left_out([{"row": 7}, {"row": "8"}, {"row": "1?"}], [7, 8, 9, 12, 120], 0, Spec()) == [7, 8, 12]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ignore": [{"row": "a"}, {"host": "x"}]}, r'ignore\[1\].*"row", "col" or both'),
        ({"ignore": [{}]}, "a rule has"),
        ({"ignore": {"row": "a"}}, "must be a list"),
        ({"ignore": [{"row": "10.0.0.0/33"}]}, "not a valid network"),
        ({"ignore": [{"row": "a"}] * 1001}, "past the limit of 1,000"),
        ({"ignore": [{"row": "10.9.0/16"}]}, "not a valid network"),
        ({"ignore": [{"reason": "why"}]}, "a rule has"),
        ({"ignore": [{"row": "a", "until": "soon"}]}, r"ignore\[0\]: until"),
        ({"ignore": [{"row": "a", "reason": 5}]}, "a reason is text"),
        ({"alarms_per_week": 0}, "from 0.001"),
        ({"most": 0}, "above 0"),
        ({"watch": "reach"}, "must be a list"),
        ({"watch": ["norm:row"]}, "none of reach, volume"),
        ({"watch": [["reach"]]}, "none of reach, volume"),
        ({"zone": "Mars/Olympus"}, "IANA"),
        ({"zone": "../../etc/passwd"}, "IANA"),
        ({"zone": 2}, "IANA"),
        ({"least": -1}, "0 or more"),
        ({"least": True}, "0 or more"),
        ({"lateness": "soon"}, "lateness must be a duration"),
        ({"max_entries": 16_000_001}, "max_entries"),
        ({"latenes": "1m"}, "unknown setting"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InvalidInput, match=cause):
        MatrixSettings().changed(changes, TEXT)


def test_settings_survive_their_own_json():
    given = {
        "max_entries": 5,
        "lateness": 0,
        "ignore": [{"col": 3, "reason": "ours", "until": "2030-01-01"}],
        "most": 7,
        "alarms_per_week": 0.5,
        "watch": ["reach:row"],
        "zone": "Asia/Kolkata",
        "least": 0.5,
    }
    settings = MatrixSettings().changed(given, TEXT)
    assert MatrixSettings().changed(settings.to_dict(), TEXT) == settings
    assert settings.changed(dict.fromkeys(given), TEXT) == MatrixSettings()


@pytest.mark.parametrize(
    ("spec", "key", "covering"),
    [
        (Spec(), "17", [{"row": 17}, {"row": "1?"}]),
        (Spec(), "1?", [{"row": "1?"}]),
        (Spec(), "9" * 30, []),
        (Spec(symmetric=True), "5", [{"col": 5}]),
        (Spec(), "5", []),
    ],
)
def test_the_rules_on_an_integer_key(spec, key, covering):
    rules = MatrixSettings().changed({"ignore": [{"row": 17}, {"row": "1?"}, {"col": 5}]}, spec).ignore
    assert [rule.to_dict() for rule in rules_on(rules, 0, key, 0, spec)] == covering
