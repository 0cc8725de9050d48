"""Real coordinators on one database. Whatever happens to the leader, each acknowledged batch counts once."""

import select
import signal
import socket
import socketserver
import ssl
import threading
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

import distributed
import httpx
import pytest
import trustme

from schatten import Client
from tests.support import namespaces
from tests.support.namespaces import Network
from tests.support.postgres import PASSWORD, Postgres
from tests.support.processes import Service, free_port, problem, scheduler, signalled, wait_for, worker

pytestmark = pytest.mark.slow

PATH = "/v1/matrices/m"


@contextmanager
def pair(folder, *urls, **settings):
    """Yield the leader and the standby."""
    with ExitStack() as stack:
        services = []
        for number, url in enumerate(urls):
            (own := folder / str(number)).mkdir()
            chosen = {} if "scheduler" in settings else {"workers": 1}
            services.append(stack.enter_context(Service(own, store=url, **chosen | settings)))
        yield services
        for service in services:
            assert not service.data.exists()
            assert not [word for word in (PASSWORD, "Traceback") if word in service.log.read_text()]


def leader_seen_by(service):
    return service.http.get("/v1/cluster", timeout=2).json().get("leader")


class Sender(threading.Thread):
    """Adds 1 to one cell after another, and repeats each batch until some coordinator acknowledges it."""

    def __init__(self, services):
        super().__init__(daemon=True)
        self.services, self.acknowledged, self.done = services, 0, False
        assert services[-1].http.put(PATH, json={}).is_success

    def run(self):
        for number in count():
            wait_for(lambda n=number: any(self.post(service, n) for service in self.services))
            self.acknowledged += 1
            if self.done:
                return

    def post(self, service, n):
        with suppress(httpx.TransportError):
            headers = {"Idempotency-Key": str(n)}
            return service.http.post(f"{PATH}/updates", content=f"{n},{n},1", headers=headers, timeout=1).is_success

    def goes_on(self):
        least = self.acknowledged + 3
        wait_for(lambda: self.acknowledged >= least)

    def require_all_once(self, service):
        self.done = True
        self.join()
        matrix = service.client.matrix("m")
        assert matrix.info()["updates"] == round(matrix.schatten(2) ** 2) == self.acknowledged


def test_the_leader_is_frozen_killed_and_stopped(postgres, tmp_path):
    with pair(tmp_path, url := postgres.new_database(), url) as (first, second):
        (sender := Sender([first, second])).start()
        sender.goes_on()
        assert leader_seen_by(first) == leader_seen_by(second) == first.url

        signalled(first.process.pid, signal.SIGSTOP)
        with first.connect() as waiting:
            waiting.sendall(f"GET {PATH} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n".encode())
            wait_for(lambda: leader_seen_by(second) == second.url)
            sender.goes_on()
            least = sender.acknowledged
            signalled(first.process.pid, signal.SIGCONT)
            reply = waiting.makefile().read()
        assert reply.startswith("HTTP/1.1 503") or int(reply.split('"updates":')[1].split(",")[0]) >= least
        wait_for(lambda: leader_seen_by(first) == second.url)

        second.crash()
        sender.goes_on()
        second.start()
        assert leader_seen_by(second) == first.url

        first.stop()
        assert first.url not in str(postgres.sql("SELECT url FROM schatten.lease WHERE expires > now()", url))
        sender.goes_on()
        sender.require_all_once(second)


def test_the_standby_and_then_the_leader_is_cut_off_from_the_database(postgres, tmp_path):
    if not namespaces.ARE_POSSIBLE:
        pytest.skip("only root can make network namespaces, with iproute2")
    with Network() as near, Network() as far, near.entered(), Postgres(far, fsync="off") as server:
        url = server.new_database()
        with pair(tmp_path, *(url.replace("127.0.0.1", far.cable_to(near, n)) for n in (0, 1))) as (first, second):
            (sender := Sender([first, second])).start()
            sender.goes_on()
            with far.cut(1):
                wait_for(lambda: "not leading" in second.log.read_text())
                assert second.http.get(PATH).is_success
            with far.cut(0):
                wait_for(lambda: leader_seen_by(second) == second.url)
                for path in (PATH, "/readyz"):
                    assert "there is no leader" in problem(first.http.get(path), 503)
                assert first.http.get("/healthz").is_success
                sender.goes_on()
            wait_for(lambda: leader_seen_by(first) == second.url)
            sender.require_all_once(first)


@contextmanager
def losing_replies(port):
    """Yield a port that leads to the database, and an event that has the reply to the next commit get lost."""
    armed = threading.Event()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as database:
                while True:
                    (source, *_), *_ = select.select([self.request, database], [], [])
                    data = source.recv(1 << 16)
                    (self.request if source is database else database).sendall(data)
                    if armed.is_set() and b"COMMIT" in data and source is self.request:
                        armed.clear()
                        data = not database.recv(1 << 16)
                    if not data:
                        return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay.server_address[1], armed
        relay.shutdown()


def test_a_lost_reply_and_a_database_that_is_away_or_read_only(postgres, tmp_path):
    def post(key):
        return service.http.post(f"{PATH}/updates", content="0,0,1", headers={"Idempotency-Key": key})

    def set_read_only(value):
        server.sql(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
        server.sql("SELECT pg_reload_conf()")

    with (
        Postgres(fsync="off") as server,
        losing_replies(server.port) as (port, armed),
        pair(tmp_path, server.new_database().replace(str(server.port), str(port), 1)) as (service,),
    ):
        matrix = service.client.create("m")
        armed.set()
        assert "may or may not have taken effect" in problem(post("lost"), 503)
        assert wait_for(lambda: (reply := post("lost")).is_success and reply).headers["Idempotent-Replayed"]

        server.crash()
        wait_for(lambda: "there is no leader" in post("away").text)
        assert "cannot be used" in problem(service.http.get("/readyz"), 503)
        server.start()
        wait_for(lambda: post("away").is_success)

        set_read_only("on")
        wait_for(lambda: "read-only" in service.http.get("/readyz").text)
        assert "read-only" in problem(post("read-only"), 503)
        set_read_only("off")
        wait_for(lambda: post("read-only").is_success)

        assert (matrix.info()["version"], matrix.schatten(1)) == (3, 3)
        armed.set()
        matrix.delete()
        assert not armed.is_set()
        assert service.client.matrices() == []


def test_a_standby_answers_as_the_leader_does_with_tokens_and_tls(postgres, tmp_path):
    authority, ca, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "key-and-chain.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    settings = {"token": "all", "read_token": "read", "tls_cert": pem, "max_body": "4MiB"}
    verify = ssl.create_default_context(cafile=ca)
    with pair(tmp_path, *[postgres.new_database()] * 2, verify=verify, **settings) as (leader, standby):
        matrix = Client(standby.url, "all", ca_file=str(ca)).create("m", keys="text", size=512)
        matrix.update([f"zoë {n}" for n in range(50_000)], "a/b %2F")
        for token, method, path, options in (
            ("read", "GET", f"{PATH}/entries?col=a%2Fb%20%252F&limit=3", {}),
            ("read", "GET", f"{PATH}/sketch", {}),
            ("read", "HEAD", PATH, {}),
            ("read", "DELETE", PATH, {}),
            ("none", "GET", PATH, {}),
            ("none", "GET", "/docs/swagger-ui.css", {}),
            ("all", "GET", f"{PATH}/sources/a%2Fb", {}),
            ("all", "GET", "/v1/cluster", {}),
            ("all", "PUT", "/v1/cluster", {}),
            ("all", "POST", f"{PATH}/updates", {"content": bytes(5 << 20)}),
            ("all", "POST", f"{PATH}/updates", {"content": [b"a,b,1\n", b"a,b,c,d"]}),
        ):
            options["headers"] = {"Authorization": f"Bearer {token}"}
            replies = [service.http.request(method, path, **options) for service in (leader, standby)]
            seen = [(one.status_code, one.content, {**one.headers, "date": None}) for one in replies]
            assert seen[0] == seen[1], path
        assert standby.http.post("/docs", content=bytes(1 << 20), headers={"Authorization": ""}).status_code == 413
        stray = leader.http.get("/readyz", headers={"Schatten-Leader": "of another service"})
        assert "SCHATTEN_ADVERTISE" in problem(stray, 503)


def test_a_standby_uses_no_worker_of_a_shared_cluster(postgres, tmp_path):
    def sessions():
        return client.run(lambda dask_worker: len(getattr(dask_worker.plugins.get("schatten"), "_sessions", ())))

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with (
        scheduler(tmp_path, port),
        worker(tmp_path, address),
        pair(tmp_path, *[postgres.new_database()] * 2, scheduler=address) as (first, second),
        distributed.Client(address) as client,
    ):
        second.client.create("m").update(0, 0, 3)
        wait_for(lambda: list(sessions().values()) == [2])  # the leader's work, and its pings
        first.stop()
        assert second.client.matrix("m").schatten(1) == 3
        wait_for(lambda: list(sessions().values()) == [2])
