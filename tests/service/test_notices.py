"""Each receiver is told at least once, in few messages, with keys as text, and no secret is shown."""

import json

import pytest
from apprise.plugins import pagerduty, slack

from schatten import InvalidInput
from schatten_service.notices import outbox
from schatten_service.notices.notice import Notice, message_of
from schatten_service.notices.receivers import receivers_of
from schatten_service.settings import Settings
from schatten_service.sources import reports
from schatten_service.store.alerts import Changes
from schatten_sketches.errors import Damaged
from tests.support.incidents import PATH, scan, usual, watched
from tests.support.processes import Service, problem, wait_for
from tests.support.receivers import webhook

pytestmark = pytest.mark.slow

HOSTILE = "<!channel> @everyone <b>[x](http://evil.example)\nBcc: x"


@pytest.fixture
def service(new_store):
    with watched(new_store()) as running:
        yield running


def post(service, *subjects, is_end=False):
    notices = [Notice(subject, is_end, subject, [f"of {subject}"]) for subject in subjects]
    service.run(service.coordinator.outbox.post(notices, Changes()))


def receiver(url):
    return receivers_of(Settings(notify=url))[0]


def test_notices_outlast_an_outage_and_restarts_and_keep_their_order(service):
    service.hook.status = 503
    post(service, "first", "second")
    service.until(lambda: service.hook.attempts > 2)
    overview = service.request("GET", "/v1/dashboard/overview")
    assert overview.json()["failing_receivers"] == {"receiver 1 (JSON)": "it answers 503"}
    service.restart()
    post(service, "third")
    service.hook.status = 200
    assert service.told() == ["first", "second", "third"]
    service.until(lambda: not service.coordinator.store.alerts.all_of("notices"))


def test_a_receiver_that_hangs_holds_up_no_other_and_a_corrected_url_gets_what_was_missed(tmp_path):
    with webhook() as stuck, webhook() as good, watched(tmp_path, notify=f"{stuck.url}, {good.url}") as service:
        stuck.may_answer.clear()
        service.begin()
        service.live(usual() + scan("eve", 0))
        tables = service.coordinator.store.alerts
        service.until(lambda: any(json.loads(body)[1] for body in tables.all_of("notices").values()))
        service.settings = Settings(notify=f"{service.hook.url} {good.url}")
        service.restart()
        assert (service.told(), len(good.heard)) == (["reach by eve in m"], 1)


def test_a_storm_is_one_digest(service):
    post(service, *(f"scan {n}" for n in range(3000)))
    assert service.told() == ["Schatten: 3,000 opened"]
    *lines, more, link = service.hook.heard[0]["message"].splitlines()
    assert (lines[0], more, link) == ("scan 0: of scan 0", f"And {3000 - len(lines):,} more", "https://watch.example/")


def test_notices_that_trickle_in_are_held_back_after_a_burst(service, monkeypatch):
    monkeypatch.setattr(outbox, "BURST_SECONDS", 3600.0)
    for n in range(outbox.BURST):
        post(service, f"early {n}")
        service.told()
    for n in range(10):
        post(service, f"late {n}", is_end=True)
    assert len(service.hook.heard) == outbox.BURST
    service.restart()
    assert service.told()[outbox.BURST :] == ["Schatten: 10 resolved"]


def test_a_message_fits_its_channel_and_keeps_its_link():
    message = message_of([Notice("a", False, "title", ["x" * 900], "#m?incident=a")], "https://w.example", 160)
    assert (len(message.title + message.body) <= 158, message.body[-33:]) == (
        True,
        "…\nhttps://w.example/#m?incident=a",
    )


def test_keys_stay_text_in_slack_in_html_and_in_plain_text(monkeypatch):
    message = message_of([Notice("a", False, HOSTILE, [HOSTILE, "ann@example.org"])], "https://w.example", 1000)
    with webhook() as hook:
        monkeypatch.setattr(slack.NotifySlack, "webhook_url", f"http://{hook.address}")
        for url in ("slack://T1234/B1234/abcdef", f"{hook.url}?format=html", hook.url):
            assert receiver(url).send(message) is None
    of_slack, as_html, plain = hook.heard
    assert "<" not in json.dumps(of_slack) + as_html["message"].replace("<br/>", "")
    assert not [live for live in ("<!", "@everyone", "](", "\nBcc") if live in plain["title"] + plain["message"]]
    assert plain["message"].replace("\u200b", "").startswith(HOSTILE.replace("\n", "\\n") + "\nann@example.org")


def test_pagerduty_has_each_alert_closed_and_is_not_paged_for_that(tmp_path, monkeypatch):
    with webhook() as hook:
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", f"http://{hook.address}")
        with watched(tmp_path, notify="pagerduty://routing@key") as service:
            post(service, "a")
            service.told()
            post(service, *"abcde", is_end=True)
            service.told()
    assert [one["event_action"] for one in hook.heard] == ["trigger"] + ["resolve"] * 5
    assert hook.heard[0]["dedup_key"] == hook.heard[1]["dedup_key"] != hook.heard[2]["dedup_key"]


def test_a_stopped_source_is_told_once_across_a_restart_and_so_is_its_recovery(service, monkeypatch):
    def report(**fields):
        assert service.request("POST", f"{PATH}/sources/log", json={"from": "", "to": "1"} | fields).is_success

    monkeypatch.setattr(reports, "SILENT_AFTER", 1e9)
    service.begin()
    report(is_following=True, error="line 7 is bad")
    service.until(lambda: service.hook.heard and not service.coordinator.store.alerts.all_of("notices"))
    service.restart()
    report(is_following=True)
    service.until(lambda: len(service.hook.heard) > 1)
    assert service.told() == ["A source of m has an error", "Resolved: A source of m has an error"]
    assert service.hook.heard[0]["message"] == "log: line 7 is bad\nhttps://watch.example/#m"


@pytest.mark.parametrize("new_store", ["directory"], indirect=True)
def test_a_quarantined_matrix_and_an_old_backup_are_told(service):
    service.request("PUT", PATH)
    coordinator = service.coordinator
    coordinator.pool.backlog.quarantine(coordinator.catalogue["m"].ledger, Damaged("planted"))
    service.run(coordinator.snapshots.end(service.run(coordinator.snapshots.begin("")).snapshot, copied=True))
    service.until(lambda: service.hook.heard)
    service.wait_minutes(26 * 60)
    service.until(lambda: len(service.hook.heard) > 1)
    assert service.told() == ["m is quarantined", "The last backup is old"]


def test_a_wrong_url_is_refused_by_its_place():
    with pytest.raises(
        InvalidInput, match=r"^URL 2 of SCHATTEN_NOTIFY is not valid for Apprise, or needs another package$"
    ):
        receiver("json://localhost nosuch://s3cret@host")


def test_the_commands_test_the_receivers_and_handle_an_incident(tmp_path, monkeypatch):
    def lines(*arguments):
        return service.cli(*arguments, check=True).stdout.splitlines()

    monkeypatch.setenv("SCHATTEN_TOKEN", "all")
    with webhook() as hook, Service(tmp_path, workers=1, notify=hook.url, token="all", read_token="read") as service:
        assert lines("notify") == ["receiver 1 (JSON): it took the notice"]
        hook.status = 403
        failed = service.cli("notify")
        assert (failed.returncode, failed.stdout) == (1, "receiver 1 (JSON): it answers 403\n")
        service.create(keys="text", window="1d", most=5).update([("=eve", "db", 9)])
        wait_for(lambda: hook.attempts > 2)
        hook.status = 200
        name, *fields = lines("incidents", "--state", "open")[1].split("\t")
        assert (fields[3], "'=eve" in fields[6]) == ("open", True)
        assert (
            "acknowledged, noise" in lines("incident", name, "--acknowledge", "--verdict", "noise", "--note", "ours")[0]
        )
        assert service.client.incident(name)["note"] == "ours"
        assert wait_for(lambda: hook.heard[1:])[0]["message"].endswith(f"?incident={name}")
        for method, path in (("PATCH", f"/v1/incidents/{name}"), ("POST", "/v1/notices/test")):
            problem(service.http.request(method, path, json={}, headers={"Authorization": "Bearer read"}), 403)

        hook.may_answer.clear()
        attempts = hook.attempts
        service.client.incident(name, state="resolved")
        wait_for(lambda: hook.attempts > attempts)
        service.process.terminate()
        assert service.process.wait(20) == 0
    (log,) = (path.read_text() for path in tmp_path.glob("*.log"))
    assert ("it answers 403" in log, "s3cret" in log, "t0ken" in log) == (True, False, False)


def test_a_digest_keeps_the_order_of_one_incident_and_links_to_those_that_open():
    events = [("b", True, "b ended"), ("a", True, "a ended"), ("a", False, "a again")]
    body = message_of([Notice(*event, ["why"], "#a") for event in events], "http://w", 999).body
    assert body.splitlines() == ["a ended", "a again: why http://w/#a", "b ended", "http://w/"]
