"""The shipped scrape configuration and alert rules, under the real promtool, Prometheus and Alertmanager."""

import shutil

import httpx
import pytest
import yaml

from tests.support.processes import ROOT, Service, background, free_port, run, wait_for
from tests.support.receivers import webhook

EXAMPLES = ROOT / "examples"
ALERTMANAGER = shutil.which("alertmanager") or shutil.which("prometheus-alertmanager")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("prometheus") and shutil.which("promtool")),
        reason="the alerts' tests need Prometheus on the PATH",
    ),
]


def test_when_each_rule_fires(tmp_path):
    def firing(minute, alert, labels=None, **annotations):
        expected = {
            "exp_labels": {"severity": "warning", "instance": "host:1"} | (labels or {}),
            "exp_annotations": annotations,
        }
        return {"eval_time": f"{minute}m", "alertname": alert, "exp_alerts": [expected] if labels else []}

    own = 'instance="host:1", matrix="m"'
    series = {
        f'schatten_finding{{{own}, incident="a1", key="db", summary="db had much"}}': "_ 5 stale",
        f'schatten_finding{{{own}, incident="a1", key="eve", summary="eve scanned"}}': "_ _ 7 stale _ _ 7 stale",
        f"schatten_last_update_timestamp_seconds{{{own}}}": "60x5000",
        'schatten_last_update_timestamp_seconds{instance="host:1", matrix="no-windows"}': "60x5000",
        f"schatten_window_unknown{{{own}}}": "0 0 0 0 1 1 1 1 1 1 0x5000",
        f'schatten_source_stopped{{{own}, source="bus"}}': "0 1 1 1 0",
        f'schatten_source_lag{{{own}, source="bus"}}': "2000000x20",
        'schatten_last_backup_timestamp_seconds{instance="host:1"}': "60x20",
        'schatten_last_backup_timestamp_seconds{instance="host:2"}': "0x20",
    }
    link, silent = {"dashboard": "http://host:1/#m?incident=a1"}, {"dashboard": "http://host:1/#m?at=newest"}
    incident = {"matrix": "m", "incident": "a1"}
    bus = {"matrix": "m", "source": "bus"}
    checks = [
        firing(0, "SchattenIncident"),
        firing(1, "SchattenIncident", incident, summary="db had much", **link),
        *(firing(minute, "SchattenIncident", incident, summary="eve scanned", **link) for minute in (2, 5, 6, 11)),
        firing(13, "SchattenIncident"),
        firing(15, "SchattenSilence"),
        firing(17, "SchattenSilence", {"matrix": "m"}, summary="m has had no update for 16m 0s", **silent),
        firing(4321, "SchattenSilence", {"matrix": "m"}, summary="m has had no update for 3d 0h 0m 0s", **silent),
        firing(2, "SchattenSourceError"),
        firing(3, "SchattenSourceError", bus, summary="The source bus of m has an error"),
        firing(14, "SchattenSourceBehind"),
        firing(15, "SchattenSourceBehind", bus, summary="The source bus of m is behind by 2M"),
        firing(6, "SchattenBackupOld"),
        firing(7, "SchattenBackupOld", {"instance": "host:1"}, summary="The last backup of host:1 is 6m 0s old"),
        firing(8, "SchattenBlind"),
        firing(9, "SchattenBlind", {"matrix": "m"}, summary="The last window of m cannot be read"),
    ]
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    test = {"interval": "1m", "input_series": inputs, "alert_rule_test": checks}
    (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(EXAMPLES / "alerts.yml")], "tests": [test]}))
    for arguments in (("check", "config", EXAMPLES / "prometheus.yml"), ("test", "rules", tmp_path / "test.yml")):
        result = run("promtool", *arguments)
        assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(not ALERTMANAGER, reason="it needs Alertmanager on the PATH")
def test_alertmanager_tells_an_incident_once_across_a_restart_and_then_its_end(tmp_path):
    def told():
        return [alert for body in hook.heard for alert in body["alerts"] if "incident" in alert["labels"]]

    def scrapes(up):
        """Return the count of the scrapes that have worked, or that have failed."""
        query = {"query": 'up{job="schatten-windows"}[1h]'}
        series = httpx.get(f"http://{prometheus}/api/v1/query", params=query, trust_env=False).json()["data"]["result"]
        return sum(value == str(int(up)) for one in series for _, value in one["values"])

    key, (prometheus, manager) = 'a "host"\\\n{{ 1 }}', (f"127.0.0.1:{free_port()}" for _ in range(2))
    with webhook() as hook, Service(tmp_path, workers=1) as service:
        (matrix := service.create(keys="text", window="1d", most=5)).update([(key, "db", 9)])
        (incident,) = service.client.incidents()
        config = (EXAMPLES / "prometheus.yml").read_text().replace("127.0.0.1:9093", manager).replace("15s", "1s")
        (tmp_path / "prometheus.yml").write_text(config.replace("127.0.0.1:8000", service.url.removeprefix("http://")))
        shutil.copy(EXAMPLES / "alerts.yml", tmp_path)
        route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
        receivers = [{"name": "hook", "webhook_configs": [{"url": f"http://{hook.address}"}]}]
        (tmp_path / "manager.yml").write_text(yaml.dump({"route": route, "receivers": receivers}))
        of_manager = "--config.file=manager.yml", "--storage.path=alerts", "--cluster.listen-address="
        of_prometheus = "--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.enable-lifecycle"
        with (
            background(ALERTMANAGER, *of_manager, f"--web.listen-address={manager}", folder=tmp_path),
            background("prometheus", *of_prometheus, f"--web.listen-address={prometheus}", folder=tmp_path),
        ):
            wait_for(told)
            service.crash()
            wait_for(lambda: scrapes(up=False) > 2)
            before = scrapes(up=True)
            service.start()
            wait_for(lambda: scrapes(up=True) > before + 2)
            (alert,) = told()

            matrix.configure(ignore=[{"row": key}])
            (tmp_path / "alerts.yml").write_text((EXAMPLES / "alerts.yml").read_text().replace("_for: 5m", "_for: 1s"))
            httpx.post(f"http://{prometheus}/-/reload", trust_env=False).raise_for_status()
            assert wait_for(lambda: told()[1:])[0]["status"] == "resolved"
        assert matrix.name not in service.http.get("/metrics").text
    link = f"{service.url}/#{matrix.name}?incident={incident['id']}"
    assert (alert["status"], alert["annotations"]) == ("firing", {"summary": incident["summary"], "dashboard": link})
