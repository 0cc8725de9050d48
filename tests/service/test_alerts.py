"""The shipped scrape configuration and alert rules, under the real promtool and Prometheus."""

import shutil
import time

import httpx
import pytest
import yaml

from tests.support.processes import ROOT, background, free_port, run, wait_for
from tests.support.streams import DAY

EXAMPLES = ROOT / "examples"

pytestmark = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="the alerts' tests need Prometheus on the PATH",
)


def test_when_each_rule_fires(tmp_path):
    def firing(minute, alert, matrix=None, summary=None):
        expected = {"exp_labels": {"severity": "warning", "matrix": matrix}, "exp_annotations": {"summary": summary}}
        return {"eval_time": f"{minute}m", "alertname": alert, "exp_alerts": [expected] if matrix else []}

    series = {
        'schatten_window_updates{matrix="m"}': "9 9 0 9",
        'schatten_window_updates{matrix="retired"}': "0 0 0 0",
        'schatten_window_score{matrix="m"}': "1 7.31 0 2",
        'schatten_window_unusual{matrix="m"}': "0 1 0 0",
        'schatten_window_unknown{matrix="m"}': "0 0 0 0 1 1 1 1 1 1",
    }
    checks = [firing(minute, alert) for minute in (0, 3) for alert in ("SchattenUnusualWindow", "SchattenSilence")]
    checks.append(firing(1, "SchattenUnusualWindow", "m", "The last window of m stands out, with a score of 7.3"))
    checks.append(firing(2, "SchattenSilence", "m", "m had no updates in its last window"))
    checks += [firing(8, "SchattenBlind"), firing(9, "SchattenBlind", "m", "The last window of m cannot be read")]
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
        return [alert["labels"]["alertname"] for alert in found if alert["labels"].get("matrix") == matrix.name]

    matrix, address = service.create(window="70d"), f"127.0.0.1:{free_port()}"
    matrix.update([0] * 30, [0] * 30, [1] * 29 + [50], time=[time.time() - 70 * DAY * n for n in range(30, 0, -1)])
    config = (EXAMPLES / "prometheus.yml").read_text().replace("127.0.0.1:8000", service.url.removeprefix("http://"))
    (tmp_path / "prometheus.yml").write_text(config.replace("15s", "1s"))
    shutil.copy(EXAMPLES / "alerts.yml", tmp_path)
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address={address}"
    with background("prometheus", *flags, folder=tmp_path):
        assert wait_for(alerts) == ["SchattenUnusualWindow"]
    gauges = service.http.get("/v1/metrics").text
    assert f'schatten_window_top{{matrix="{matrix.name}"}} 50.0' in gauges
    assert matrix.name not in service.http.get("/metrics").text
