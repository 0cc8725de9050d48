"""The compose file's commands and health checks as local processes, with the profiles for Kafka and backups."""

import re
from contextlib import ExitStack

import httpx
import pytest

from schatten import Client
from tests.support.containers import SERVICES
from tests.support.kafka import JARS, Broker, MockBroker
from tests.support.matrices import family, holds
from tests.support.processes import ROOT, background, free_port, listening_ports, run, takes_plain_dask, wait_for

pytestmark = pytest.mark.slow

FILE = ROOT / "docker-compose.yml"


def test_the_compose_file_is_valid_and_publishes_only_on_loopback():
    assert run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", FILE).returncode == 0
    assert {name: s["ports"] for name, s in SERVICES.items() if "ports" in s} == {
        "coordinator": ["127.0.0.1:8000:8000"],
        "gateway": ["127.0.0.1:8001:8000"],
    }
    assert [name for name, service in SERVICES.items() if service["restart"] != "always"] == ["keys"]
    assert "container_name" not in SERVICES["worker"]


class Local:
    """Stands for the containers' network and volumes."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.pids = folder, stack, []
        ports = {port: str(free_port()) for port in ("8000", "8786", "8787", "8789", "9092", "9093")}
        hosts = {f"//{name}": "//127.0.0.1" for name in SERVICES} | {"0.0.0.0": "127.0.0.1"}
        paths = {"/var/lib/kafka/data": "topics", "/data": "data", "/tls": "tls", "/examples": ROOT / "examples"}
        self.here = ports | hosts | {inside: str(folder / path) for inside, path in paths.items()}
        self.here |= {f"{slashes}kafka:9092": f"{slashes}127.0.0.1:{ports['9092']}" for slashes in ("", "//")}
        self.url = f"http://127.0.0.1:{ports['8000']}"

    def word(self, word):
        pattern = "|".join(map(re.escape, sorted(self.here, key=len, reverse=True)))
        return re.sub(pattern, lambda match: self.here[match[0]], re.sub(r"\$\{\w+:-(.*?)\}", r"\1", word))

    def environment(self, name):
        return {key: self.word(value) for key, value in SERVICES[name].get("environment", {}).items()}

    def start(self, *names):
        proxy = {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": ""}
        for name in names:
            command, check = SERVICES[name]["command"], SERVICES[name].get("healthcheck")
            process = background(*map(self.word, command), folder=self.folder, env=self.environment(name))
            self.pids.append(self.stack.enter_context(process).pid)
            if name == "keys":
                wait_for((self.folder / "tls/dask.pem").exists)
            if check:
                wait_for(lambda check=check: run(*map(self.word, check["test"][1:]), env=proxy).returncode == 0)

    def start_kafka(self):
        """The image makes a property of each variable. With no Kafka at hand, the mock takes its place."""
        if JARS:
            settings = self.environment("kafka").items()
            properties = {name.removeprefix("KAFKA_").lower().replace("_", "."): value for name, value in settings}
            self.stack.enter_context(Broker(self.folder, properties))
        else:
            self.here["kafka:9092"] = self.stack.enter_context(MockBroker()).address


def test_the_compose_services_answer_queries_back_up_and_produce_findings(tmp_path):
    with ExitStack() as stack:
        (local := Local(tmp_path, stack)).start_kafka()
        local.start(*(name for name, service in SERVICES.items() if "profiles" not in service))
        case, url = family("skewed graph", 128), local.url
        matrix = (client := Client(url)).create("job", size=128)
        matrix.update(case.matrix)
        assert holds(matrix.schatten(4), case.norm(4))
        assert [w["updates"] for w in httpx.get(f"{url}/v1/cluster").json()["workers"]] == [case.matrix.nnz]
        for host, status in (("coordinator:8000", 200), ("rebound.example:8000", 403)):
            assert httpx.get(f"{url}/v1/matrices", headers={"Host": host}).status_code == status

        ports = listening_ports(*local.pids)
        assert len(ports) >= 3  # the coordinator, the scheduler and a worker
        assert not any(map(takes_plain_dask, ports))

        local.here["/data"] = str(tmp_path / "standby")
        local.start("standby")
        wait_for(lambda: httpx.get(f"{url}/v1/backup").json()["copied"])
        assert (tmp_path / "standby" / "format").exists()

        local.start("producer")
        finding = wait_for(lambda: client.findings(type="reach"))[0]
        assert (finding["matrix"], "reached 199 new" in finding["summary"]) == ("flows", True)
