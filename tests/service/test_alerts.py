"""The shipped scrape configuration and alert rules, under the real promtool and Prometheus."""

import shutil
import time

import httpx
import pytest
import yaml

from schatten_sketches.timeline.times import written
from tests.support.processes import ROOT, background, free_port, run, wait_for

EXAMPLES = ROOT / "examples"

pytestmark = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="the alerts' tests need Prometheus on the PATH",
)


def test_when_each_rule_fires(tmp_path):
    def firing(minute, alert, labels=None, **annotations):
        expected = {
            "exp_labels": {"severity": "warning", "instance": "host:1"} | (labels or {}),
            "exp_annotations": annotations,
        }
        return {"eval_time": f"{minute}m", "alertname": alert, "exp_alerts": [expected] if labels else []}

    start, own = "2024-03-04T10:00:00Z", 'instance="host:1", matrix="m"'
    series = {
        f'schatten_finding{{{own}, type="reach", key="10.0.0.7", start="{start}"}}': "_ 7.31 stale",
        f'schatten_finding{{{own}, type="drop", key="", start="{start}"}}': "_ _ _ 5 stale",
        f"schatten_last_update_timestamp_seconds{{{own}}}": "60x5000",
        'schatten_last_update_timestamp_seconds{instance="host:1", matrix="no-windows"}': "60x5000",
        f"schatten_window_unknown{{{own}}}": "0 0 0 0 1 1 1 1 1 1 0x5000",
        f'schatten_source_stopped{{{own}, source="bus"}}': "0 1 1 1 0",
        f'schatten_source_lag{{{own}, source="bus"}}': "2000000x20",
        'schatten_last_backup_timestamp_seconds{instance="host:1"}': "60x20",
        'schatten_last_backup_timestamp_seconds{instance="host:2"}': "0x20",
    }
    link, silent = f"http://host:1/#m?at={start}", {"dashboard": "http://host:1/#m?at=newest"}
    reach = {"matrix": "m", "type": "reach", "key": "10.0.0.7", "start": start}
    drop = {"matrix": "m", "type": "drop", "start": start}
    bus = {"matrix": "m", "source": "bus"}
    checks = [
        firing(0, "SchattenFinding"),
        firing(1, "SchattenFinding", reach, summary="reach in m, by 10.0.0.7, with a score of 7.3", dashboard=link),
        firing(3, "SchattenFinding", drop, summary="drop in m, with a score of 5.0", dashboard=link),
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


def test_prometheus_raises_an_alert_from_a_real_service(service, tmp_path):
    def alerts():
        reply = httpx.get(f"http://{address}/api/v1/alerts", trust_env=False)
        found = reply.json()["data"]["alerts"] if reply.is_success else []
        return [alert for alert in found if alert["labels"].get("matrix") == matrix.name]

    matrix, address = service.create(keys="text", window="1m"), f"127.0.0.1:{free_port()}"
    key, start = 'a "host"\\\n{{ 1 }}', (int(time.time()) // 60 - 100) * 60  # the data comes over an hour late
    matrix.update([("web", "db", 1, start + 60 * minute) for minute in range(30)])
    matrix.update([(key, f"host {n}", 1, start + 60 * 28) for n in range(50)])
    config = (EXAMPLES / "prometheus.yml").read_text().replace("127.0.0.1:8000", service.url.removeprefix("http://"))
    (tmp_path / "prometheus.yml").write_text(config.replace("15s", "1s"))
    shutil.copy(EXAMPLES / "alerts.yml", tmp_path)
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address={address}"
    with background("prometheus", *flags, folder=tmp_path):
        (alert,) = wait_for(alerts)
    assert [alert["labels"][name] for name in ("alertname", "type", "key")] == ["SchattenFinding", "reach", key]
    assert alert["annotations"]["dashboard"] == f"{service.url}/#{matrix.name}?at={written(start + 60 * 28)}"
    assert matrix.name not in service.http.get("/metrics").text
