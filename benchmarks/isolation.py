"""A small client's latency while others abuse the service: each abuse alone, and then all of them at once."""

import gzip
import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress

import httpx
import numpy as np

from benchmarks.measure import megabytes, running, seconds
from tests.support.processes import arrow
from tests.support.streams import T

WINDOWS = 100_000
CLIENT_TIMEOUT = 10  # seconds, after which the client of an expensive query hangs up


def damaged_page(service, rng):
    matrix = service.create()
    matrix.update(*rng.integers(0, 10**6, (2, 450_000)))
    service.stop()
    service.start()
    max(service.data.glob("pages/*"), key=lambda page: int(page.stem)).write_bytes(b"damage")

    def meet_it():
        service.post(matrix, content=b"0,0,1")
        assert service.get(matrix, "schatten", p=2).status_code == 500
        time.sleep(3)

    return meet_it


def slow_uploads(service, rng):
    """Return a load of six uploads that declare the largest body and stall. Two send most of it first."""
    head = f"POST /v1/matrices/{service.create().name}/updates HTTP/1.1\r\nHost: localhost\r\n"

    def abuse():
        with ExitStack() as stack:
            for megabytes_sent in (0, 0, 0, 0, 250, 250):
                connection = stack.enter_context(service.connect())
                with suppress(OSError):
                    connection.sendall(f"{head}Content-Length: {2**28}\r\n\r\n1,2,3\n".encode())
                    for _ in range(megabytes_sent):
                        connection.sendall(bytes(10**6))
            time.sleep(CLIENT_TIMEOUT)

    return abuse


def expensive_queries(service, rng):
    matrices = [service.create() for _ in range(6)]
    for matrix in matrices:
        matrix.update(*rng.integers(0, 40_000, (2, 120_000)), rng.normal(size=120_000))

    def ask(matrix):
        with suppress(httpx.TimeoutException):
            service.http.get(f"/v1/matrices/{matrix.name}/schatten", params={"p": 1}, timeout=CLIENT_TIMEOUT)

    return lambda: together([lambda matrix=matrix: ask(matrix) for matrix in matrices])


def many_windows(service, rng):
    matrix = service.create(window="1m", keep=WINDOWS)
    body = arrow(*rng.integers(0, 50, (2, WINDOWS)), np.ones(WINDOWS), time=T + 60 * np.arange(WINDOWS))

    def abuse():
        service.post(matrix, content=body).raise_for_status()
        service.http.get(f"/v1/matrices/{matrix.name}/windows?limit=10000", timeout=600).raise_for_status()

    return abuse


def text_keys(service, rng):
    matrix, text = service.create(keys="text"), "".join(f"u{i},v{i % 99_991}\n" for i in range(12_000_000))
    body = gzip.compress(f"src,dst\n{text}".encode(), 1)
    return lambda: [service.post(matrix, content=body).raise_for_status(), matrix.schatten(2)]


def tall_question(service, rng):
    matrix, rows = service.create(), np.r_[np.arange(380_000), rng.integers(0, 380_000, 13_000)]
    matrix.update(rows, rng.integers(0, 3600, len(rows)), rng.normal(size=len(rows)))
    return lambda: service.http.get(f"/v1/matrices/{matrix.name}/ky-fan?k=400", timeout=600).raise_for_status()


def together(works):
    with ThreadPoolExecutor(len(works)) as pool:
        for future in [pool.submit(work) for work in works]:
            future.result()


def probe(url, stop, results):
    """Time small requests until told to stop. It has a process of its own, so the abuses' threads do not delay it."""
    rng, times = np.random.default_rng(0), {"update": [], "query": [], "scrape": []}
    with httpx.Client(base_url=f"{url}/v1", timeout=120, trust_env=False) as http:
        http.put("/matrices/probe", json={"window": "1h"}).raise_for_status()
        results.put("ready")
        while not stop.wait(0.05):
            body = {"updates": rng.integers(0, 30, (100, 3)).tolist()}
            for name, request in (
                ("update", http.build_request("POST", "/matrices/probe/updates", json=body)),
                ("query", http.build_request("GET", "/matrices/probe/ky-fan?k=1")),
                *([("scrape", http.build_request("GET", "/metrics"))] if len(times["query"]) % 20 == 0 else []),
            ):
                times[name].append(seconds(lambda request=request: http.send(request).raise_for_status()))
    results.put(times)


def measure(name, abuses):
    rng, context = np.random.default_rng(0), multiprocessing.get_context("spawn")
    with running() as service:
        works = [abuse(service, rng) for abuse in abuses] or [lambda: time.sleep(5)]
        stop, results = context.Event(), context.Queue()
        context.Process(target=probe, args=(service.url, stop, results), daemon=True).start()
        results.get()
        started, memory = time.monotonic(), [megabytes(service.process.pid)]
        abusing = ThreadPoolExecutor(1).submit(together, works)
        while not wait([abusing], timeout=0.2).done:
            with suppress(Exception):  # a process may end while it is measured
                memory.append(megabytes(service.process.pid))
        abusing.result()
        stop.set()
        times = results.get(timeout=150)
    figures = ", ".join(f"{kind} {1e3 * np.median(x):.0f} and {1e3 * max(x):.0f}" for kind, x in times.items())
    print(f"{name} ({time.monotonic() - started:.0f} s, {max(memory):.0f} MB): {figures}", flush=True)


if __name__ == "__main__":
    ABUSES = [damaged_page, slow_uploads, expensive_queries, many_windows, text_keys, tall_question]
    print("Milliseconds: the median and the worst")
    measure("idle", [])
    for one in ABUSES:
        measure(one.__name__.replace("_", " "), [one])
    measure("all at once", ABUSES)
