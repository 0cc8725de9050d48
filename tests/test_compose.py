"""The compose file's own commands and health checks, as local processes."""

import re
from contextlib import ExitStack

import httpx
import yaml

from schatten import Client
from tests.support.matrices import family, holds
from tests.support.processes import ROOT, background, free_port, run, wait_for

FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]


def test_the_file_is_valid_and_publishes_one_port():
    assert run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", FILE).returncode == 0
    assert {name: s["ports"] for name, s in SERVICES.items() if "ports" in s} == {
        "coordinator": ["127.0.0.1:8000:8000"]
    }
    assert all(service["restart"] == "always" for service in SERVICES.values())
    assert "container_name" not in SERVICES["worker"]


def test_its_commands_run_the_main_job(tmp_path):
    here = {port: str(free_port()) for port in ("8000", "8786", "8787", "8789")}
    here |= {"0.0.0.0": "127.0.0.1", "//scheduler": "//127.0.0.1", "/data": str(tmp_path / "data")}

    def local(words):
        pattern = "|".join(map(re.escape, here))
        return [re.sub(pattern, lambda match: here[match[0]], word) for word in words]

    proxy = {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": ""}
    with ExitStack() as stack:
        for name, service in SERVICES.items():
            env = {key: re.sub(r"\$\{\w+:-\}", "", value) for key, value in service.get("environment", {}).items()}
            stack.enter_context(background(*local(service["command"]), folder=tmp_path, env=env))
            wait_for(
                lambda name=name: run(*local(SERVICES[name]["healthcheck"]["test"][1:]), env=proxy).returncode == 0
            )
        case, url = family("skewed graph", 128), f"http://127.0.0.1:{here['8000']}"
        matrix = Client(url).create("job", size=128)
        matrix.update(case.matrix)
        assert holds(matrix.schatten(4), case.norm(4))
        assert [w["updates"] for w in httpx.get(f"{url}/v1/cluster").json()["workers"]] == [case.matrix.nnz]
        for host, status in (("coordinator:8000", 200), ("rebound.example:8000", 403)):
            assert httpx.get(f"{url}/v1/matrices", headers={"Host": host}).status_code == status
