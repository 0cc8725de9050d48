"""One event is one incident, which lasts while the event does, is told once, can be handled, and is remembered."""

from unittest import mock

import numpy as np
import pytest

from schatten_service.store import alerts
from tests.support.incidents import PATH, scan, usual, watched
from tests.support.processes import Service, problem, wait_for
from tests.support.receivers import webhook

pytestmark = pytest.mark.slow


@pytest.fixture
def service(new_store):
    with watched(new_store()) as running:
        running.begin()
        yield running


def states(incidents):
    return [(one["key"], one["state"]) for one in incidents]


def test_an_attack_is_open_while_it_lasts_and_resolves_after_three_normal_windows(service):
    assert states(service.live(*(usual() + scan("eve", n) for n in range(15)), usual(), usual())) == [("eve", "open")]
    (incident,) = service.live(usual())
    assert (incident["state"], incident["side"], service.minutes_of(incident)) == ("resolved", "row", [0, 15])
    assert service.told() == ["reach by eve in m", "Resolved: reach by eve in m"]
    assert [one["type"] for one in incident["findings"]] == ["reach", "drop"]  # the stream's return is no outage
    first, partners, _, link = service.hook.heard[0]["message"].splitlines()
    assert first.startswith("eve reached 100 new cols in 1m")
    assert (partners.count("host 0."), link) == (5, f"https://watch.example/#m?incident={incident['id']}")


def test_a_victim_that_was_blamed_first_belongs_to_its_attackers_incident(service):
    service.request("PATCH", PATH, json={"watch": ["reach", "volume:col"]})
    service.send({0: [*usual(), ("eve", "s3", 10**6)]})
    (before,) = service.incidents()
    (after,) = service.live(scan("eve", 0))
    assert (before["key"], after["key"], after["id"], after["keys"]) == ("s3", "eve", before["id"], ["eve"])
    assert ([one["type"] for one in after["findings"]], len(service.told()), len(service.gauges())) == (["reach"], 1, 1)


def test_findings_of_several_types_and_victims_are_one_incident_and_another_culprit_has_its_own(service):
    service.live(usual() + scan("eve", 0))
    service.live([*usual(), ("eve", "s3", 10**6)], [*usual(), ("c3", "eve", 10**7)])
    found = service.live([*usual(), *scan("mallory", 9, 300), ("mallory", "s3", 1)])
    assert states(found) == [("mallory", "open"), ("eve", "open")]
    assert [one["type"] for one in found[1]["findings"]] == ["reach", "volume", "volume"]


def test_a_surge_of_the_stream_beside_a_scan_belongs_to_it(service):
    (incident,) = service.live(usual() * 6 + scan("eve", 0, 200))
    assert ([one["type"] for one in incident["findings"]], incident["key"]) == (["reach", "norm"], "eve")
    assert states(service.live(*[usual() * 6] * 6)) == [("eve", "open")]


@pytest.mark.parametrize("way", ["left alone", "resolved by hand", "with its onset dropped"])
def test_the_end_of_a_flood_within_a_window_is_no_outage(service, way):
    (incident,) = service.live(usual() + scan("eve", 0, 1000))
    if way == "resolved by hand":
        service.handle(incident, state="resolved")
    if way == "with its onset dropped":
        service.request("PATCH", PATH, json={"keep": 10})
    floods = [usual() + scan("eve", 0, 1000)] * (40 if way == "resolved by hand" else 15)
    assert states(service.live(*floods, usual() + scan("eve", 0, 300), *[usual()] * 5)) == [("eve", "resolved")]


def test_an_outage_after_a_flood_ends_when_the_stream_is_back_at_its_old_level(service):
    service.live(*[usual() + scan("eve", 0, 1000)] * 15)
    assert states(service.live([], [], []))[0] == (None, "open")
    assert states(service.live(*[usual()] * 4)) == [(None, "resolved"), ("eve", "resolved")]


def test_a_silence_is_no_echo_of_a_surge_that_followed_an_earlier_one(service):
    service.live(usual(), *[[]] * 4, *[[*usual(), ("c1", "s1", 10**6)]] * 12, *[usual()] * 24)
    assert [one["type"] for one in service.live(*[[]] * 6) if one["state"] == "open"] == ["drop"]


def test_a_dip_that_was_judged_noise_mutes_no_outage(service):
    (dip,) = service.live(usual(), usual(0.2), *[usual()] * 6)
    service.handle(dip, verdict="noise")
    assert states(service.live(*[[]] * 5)) == [(None, "open")]


def test_late_updates_that_repair_an_outage_shorten_it(service):
    service.live(usual(), *[usual(0.2)] * 10)
    service.send({minute: usual()[20:] for minute in range(3, 11)})
    assert [service.minutes_of(one) for one in service.incidents()] == [[1, 3]]


def test_a_restart_moves_no_finding_of_a_long_incident_to_the_next(service):
    service.request("PATCH", PATH, json={"most": 10**5, "watch": ["volume:row"]})
    over = [*usual(), ("eve", "s1", 10**6)]
    service.wait_minutes(70)
    service.send(dict.fromkeys(range(70), over))
    service.handle(service.incidents()[0], state="resolved")
    before = service.live(over)
    service.restart()
    assert (service.incidents(), len(before)) == (before, 2)


def test_keys_that_are_crowded_out_of_the_list_of_those_over_the_limit_stay_open(service):
    service.request("PATCH", PATH, json={"most": 10**5, "watch": ["volume:row"]})
    for group in (1, 2):
        service.send({0: usual() + [(f"k{group}.{n}", f"to {group}.{n}", group * 10**6) for n in range(100)]})
        assert [one["state"] for one in service.incidents(limit=500)] == ["open"] * 100 * group


@pytest.mark.parametrize("share", [0, 0.2], ids=["a silence", "a partial outage"])
def test_an_outage_is_one_incident_until_the_stream_is_back(service, share):
    service.live(usual())
    assert states(service.live(usual(0.2), *[usual(share)] * 20)) == [(None, "open")]
    service.restart()
    assert states(service.live(usual(), usual())) == [(None, "open")]
    (incident,) = service.live(usual())
    assert (incident["type"], service.minutes_of(incident)) == ("drop", [1, 22])
    assert service.told() == ["drop in m", "Resolved: drop in m"]


def test_a_silence_outlasts_a_late_update_and_a_restart(service):
    service.live(usual(), *[[]] * 20)
    service.send({-5: usual(0.01)})
    assert states(service.incidents()) == [(None, "open")]
    service.told()
    service.restart()
    assert states(service.incidents()) == [(None, "open")]
    assert service.told() == ["drop in m"]


def test_a_key_that_stays_away_keeps_its_incident_open(tmp_path):
    with watched(tmp_path) as service:
        service.begin(minutes=1500, keep=2000)
        without = [one for one in usual() if one[0] != "c3"]
        assert states(service.live(*[without] * 8)) == [("c3", "open")]
        assert states(service.live(*[usual()] * 3)) == [("c3", "resolved")]


def test_bursts_reopen_an_incident_once_and_a_later_attack_is_a_new_one(service):
    for burst in range(4):
        service.live(usual() + scan("eve", burst), *[usual()] * 5)
    assert states(service.live(*[usual()] * 30)) == [("eve", "resolved")]
    assert states(service.live([*usual(), ("eve", "s3", 10**7)])) == [("eve", "open"), ("eve", "resolved")]
    assert [title.removesuffix(" by eve in m") for title in service.told()] == [
        "reach",
        "Resolved: reach",
        "Again: reach",
        "Resolved: reach",
        "volume",
    ]


def test_a_level_that_lasts_a_day_is_the_new_normal(service):
    service.live(usual() + scan("new", 0))
    service.wait_minutes(1445)
    service.send({minute: usual() + scan("new", 0) for minute in range(1, 1446)})
    assert [service.minutes_of(one) for one in service.incidents() if one["key"]] == [[0, 1440]]


def test_a_backfill_wakes_nobody_even_in_pieces_unless_its_event_reaches_the_present(service):
    service.wait_minutes(300)
    service.send({0: usual() + scan("eve", 0)})
    assert states(service.incidents()) == [("eve", "resolved")]
    service.send({minute: usual() + scan("mallory", minute) * (minute >= 100) for minute in range(1, 150)})
    assert (states(service.incidents()), service.told(), service.gauges()) == (
        [("mallory", "resolved"), ("eve", "resolved")],
        [],
        [],
    )
    service.send({minute: usual() + scan("mallory", minute) for minute in range(150, 301)})
    assert states(service.incidents(state="open")) == [("mallory", "open")]
    assert service.told() == ["reach by mallory in m"]


def test_the_end_of_an_old_file_is_no_outage(service):
    service.wait_minutes(300)
    service.send({0: usual(0.1)})
    assert (states(service.incidents()), service.told()) == ([(None, "resolved")], [])


def test_the_gauge_lasts_while_it_is_open_and_at_least_a_quarter_of_an_hour(service):
    (incident,) = service.live(usual() + scan("eve", 0))
    (before,) = service.gauges()
    assert all(label in before for label in (incident["id"], 'key="eve"', 'side="row"', incident["summary"]))
    assert states(service.live(*[usual()] * 14)) == [("eve", "resolved")]
    service.restart()
    assert service.gauges() == [before]
    service.live(usual(), usual())
    assert service.gauges() == []


@pytest.mark.parametrize("keep", [1440, 1])
def test_what_was_said_of_it_outlasts_a_restart_a_rule_and_its_windows(service, keep):
    (incident,) = service.live(usual() + scan("eve", 0), usual())
    said = {"state": "acknowledged", "verdict": "real", "note": "blocked\n<b>"}
    assert service.handle(incident, **said).json() == incident | said
    service.restart()
    service.request("PATCH", PATH, json={"keep": keep, "alarms_per_week": 2})
    assert states(service.incidents()) == [("eve", "acknowledged")]
    service.request("PATCH", PATH, json={"ignore": [{"row": "e*"}]})
    (after,) = service.incidents()
    assert [after[name] for name in ("id", "state", "verdict", "note", "withdrawn")] == [
        incident["id"],
        "resolved",
        "real",
        said["note"],
        True,
    ]
    assert (len(after["findings"]), service.gauges(), len(service.told())) == (1, [], 2)


def test_a_finding_that_is_withdrawn_and_returns_keeps_its_incident(service):
    (incident,) = service.live(usual() + scan("eve", 0))
    for rules, state in (([{"row": "eve"}], "resolved"), (None, "open")):
        service.request("PATCH", PATH, json={"ignore": rules})
        assert [(one["id"], one["state"]) for one in service.incidents()] == [(incident["id"], state)]


def test_one_that_is_resolved_by_hand_stays_so_and_a_new_finding_is_a_new_incident(service):
    (incident,) = service.live(usual() + scan("eve", 0))
    assert service.handle(incident, state="resolved").json()["end"]
    service.restart()
    assert states(service.live(usual() + scan("eve", 1))) == [("eve", "resolved")]
    assert states(service.live([*usual(), ("eve", "s3", 10**7)])) == [("eve", "open"), ("eve", "resolved")]


def test_bad_requests_change_nothing(service):
    (incident,) = service.live(usual() + scan("eve", 0))
    for wrong in (
        {"state": "open"},
        {"state": None},
        {"verdict": "x"},
        {"key": "x"},
        {"note": 5},
        {"note": "x" * 4001},
    ):
        problem(service.handle(incident, **{"note": "no"} | wrong), 422)
    problem(service.handle({"id": "0" * 16}, note="no"), 404)
    resolved = service.handle(incident, state="resolved").json()
    problem(service.handle(incident, state="acknowledged", note="no"), 409)
    assert (service.handle(incident, state="resolved").json(), resolved["note"], len(service.told())) == (
        resolved,
        None,
        2,
    )


def test_the_list_takes_filters_and_keeps_the_newest(service, monkeypatch):
    def keys(**params):
        return [one["key"] for one in service.incidents(**params)]

    monkeypatch.setattr(alerts, "MAX_INCIDENTS", 3)
    for n, key in enumerate("abcd"):
        service.live(usual() + scan(key, n, 100 << n), *[usual()] * (4 if key < "d" else 0))
    service.restart()
    assert (keys(), keys(limit=1, matrix="m"), keys(state="resolved"), keys(last="2m")) == (
        ["d", "c", "b"],
        ["d"],
        ["c", "b"],
        ["d"],
    )
    assert keys(start=60 * (service.first + 6), end=60 * (service.first + 15)) == ["c"]
    problem(service.request("GET", "/v1/incidents?matrix=x"), 404)


def test_a_failed_write_is_made_up_for_and_tells_once(service):
    with mock.patch.object(service.coordinator.store.alerts, "commit", side_effect=OSError("planted")):
        assert service.live(usual() + scan("eve", 0)) == []
        assert service.request("GET", "/v1/incidents").json()["pending"] == ["m"]
    service.until(lambda: service.hook.heard)
    assert (states(service.incidents()), len(service.told())) == ([("eve", "open")], 1)


def test_deleting_a_matrix_ends_its_incidents_even_across_a_crash(service):
    (incident,) = service.live(usual() + scan("eve", 0))
    service.told()
    service.request("DELETE", PATH)
    service.restart()
    problem(service.request("GET", f"/v1/incidents/{incident['id']}"), 404)
    service.until(lambda: len(service.hook.heard) == 2)
    assert (service.coordinator.store.alerts.last_ends(), service.hook.heard[1]["type"]) == ({}, "success")


def test_a_group_is_one_incident_with_all_its_keys(service):
    bots = [f"bot {n}" for n in range(14)]
    (incident,) = service.live(usual() + [(bot, f"page {n}", 1) for bot in bots for n in range(20)])
    assert sorted(incident["keys"]) == sorted(bots)
    series = service.request("GET", f"/v1/dashboard/series/{incident['id']}").json()["series"]
    assert (series["measure"], series["values"][-2:], series["expected"] < 20) == ("partners", [0, 200], True)


@pytest.mark.parametrize("seed", range(4))
def test_the_incidents_are_the_same_live_with_restarts_as_in_one_backfill(tmp_path, seed):
    rng = np.random.default_rng(seed)
    windows = [usual() for _ in range(60)]
    for n, start in enumerate(range(0, 48, 12)):
        for minute in range(start + rng.integers(3), start + rng.integers(3, 7)):
            windows[minute] = [
                windows[minute] + scan(f"k{n}", minute, 200),
                [],
                [*windows[minute], (f"c{n}", "s1", 10**6)],
            ][(n + seed) % 3]

    def summed_up(service):
        return [(one["type"], one["key"], one["start"], one["end"]) for one in service.incidents()]

    with watched(tmp_path / "live") as service:
        service.begin()
        for window in windows:
            service.live(window)
            if rng.random() < 0.15:
                service.restart()
        live = summed_up(service)
    with watched(tmp_path / "late") as service:
        service.begin(minutes=0)  # or the silence before the backfill would be an outage
        service.wait_minutes(60)
        service.send(dict(enumerate([usual()] * 40 + windows, -40)))
        assert summed_up(service) == live
    assert len(live) >= 3


def test_a_backup_has_the_incidents_and_the_notices_that_wait(tmp_path):
    with webhook() as hook:
        hook.status = 503
        with Service(tmp_path, workers=1, notify=hook.url) as service:
            service.create(keys="text", window="1d", most=5).update([("eve", "db", 9)])
            (incident,) = service.client.incidents()
            for note in ("first", "second"):
                incident = service.client.incident(incident["id"], note=note)
                service.cli("backup", tmp_path / "copy", check=True)
        hook.status = 200
        with Service(tmp_path, workers=1, notify=hook.url, data_dir=tmp_path / "copy") as service:
            assert service.client.incidents() == [incident]
            assert wait_for(lambda: hook.heard)[0]["title"].startswith("volume by eve")
