"""The soak, on two coordinators and PostgreSQL: the leader is killed, frozen or cut off, or the database crashes.

The load and the checks are those of `soak`. Each coordinator has its own cable to the database, in network namespaces,
so this needs root. KAFKA_JARS must name the broker's jars.
"""

import argparse
import select
import signal
import socket
import socketserver
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np

from benchmarks.measure import running
from benchmarks.soak import SETTINGS, Load
from tests.support.kafka import Broker
from tests.support.namespaces import Network
from tests.support.postgres import Postgres
from tests.support.processes import Service, signalled, wait_for
from tests.support.receivers import webhook

FAULTS = ("killed", "frozen", "cut off", "the database crashes")


class Balancer(socketserver.ThreadingTCPServer):
    """One port for the clients. It leads to the coordinator that is `chosen`, and hangs up when that changes."""

    daemon_threads, chosen = True, None

    def finish_request(self, client, _):
        service = self.chosen
        with suppress(OSError), socket.create_connection(("127.0.0.1", service.http.base_url.port)) as far:
            while self.chosen is service:
                for source in select.select([client, far], [], [], 0.1)[0]:
                    if not (data := source.recv(1 << 20)):
                        return
                    (client if source is far else far).sendall(data)


@contextmanager
def fault(name, leader, cable, far, server):
    if name == "killed":
        leader.crash()
        yield
        leader.start()
    elif name == "frozen":
        signalled(leader.process.pid, signal.SIGSTOP)
        yield
        signalled(leader.process.pid, signal.SIGCONT)
    elif name == "cut off":
        with far.cut(cable):
            yield
    else:
        server.crash()
        server.start()
        yield


def agreed_leader(services):
    """Return the leader's place in the list, once all the coordinators are ready."""

    def found():
        urls = {service.http.get("/v1/cluster").json().get("leader") for service in services}
        is_ready = all(service.http.get("/readyz").is_success for service in services)
        return is_ready and [n for n, service in enumerate(services) if {service.url} == urls]

    return wait_for(found)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    faults, rng, recoveries = parser.parse_args().faults, np.random.default_rng(0), defaultdict(list)
    with ExitStack() as stack:
        enter = stack.enter_context
        near, far, folder = enter(Network()), enter(Network()), enter(tempfile.TemporaryDirectory())
        enter(near.entered())
        server, broker, hook = enter(Postgres(far)), enter(Broker(folder)), enter(webhook())
        url, settings = server.new_database(), SETTINGS | {"kafka": broker.address, "notify": hook.url, "workers": 1}
        urls = [url.replace("127.0.0.1", far.cable_to(near, cable)) for cable in (0, 1)]
        services = [enter(running(store=own, **settings)) for own in urls]

        front = Service(folder)  # it is never started: the balancer takes its port
        balancer = enter(Balancer(("127.0.0.1", front.http.base_url.port), None))
        balancer.chosen = services[1]
        threading.Thread(target=balancer.serve_forever, daemon=True).start()
        stack.callback(balancer.shutdown)

        load = enter(closing(Load(front, broker, hook)))
        probe = front.create(size=8)
        with load.running():
            for name in rng.choice(FAULTS, faults):
                place = agreed_leader(services)
                balancer.chosen = services[rng.integers(2)]
                time.sleep(rng.uniform(0, 1.5))
                started, standby = time.monotonic(), services[1 - place]
                with fault(name, services[place], place, far, server):
                    time.sleep(1)  # for the balancer's health check
                    balancer.chosen = standby
                    wait_for(lambda other=standby: other.post(probe, content="0,0,1").is_success)
                    recoveries[str(name)].append(time.monotonic() - started)
        wrong = load.differences()
        for service in services:
            _, traceback, rest = service.log.read_text().partition("Traceback")
            print(traceback + rest[:3000], end="")
    for name, times in recoveries.items():
        print(f"{name}: {len(times)} times; took a batch after {np.median(times):.1f} s, at worst {max(times):.1f} s")
    print(f"not equal bit for bit: {', '.join(wrong) or 'none'}")
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
