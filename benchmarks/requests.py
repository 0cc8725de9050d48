"""Latency, small requests and JSON."""

import asyncio
import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
import orjson
import uvloop
from fastapi import FastAPI

from benchmarks.measure import BATCH, batches, running, seconds, send
from tests.support.processes import ROOT, arrow, background, free_port, wait_for

empty = FastAPI()


@empty.post("/")
async def nothing() -> dict:
    return {}


def hammer(port, method, path, body=b"", connections=1, going=None):
    """Return the latencies in ms of requests on raw connections, sent for two seconds or while `going()`."""
    request = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body
    latencies, end = [], time.perf_counter() + 2

    async def one():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while going() if going else time.perf_counter() < end:
            started = time.perf_counter()
            writer.write(request)
            assert b" 200 " in (await reader.readuntil(b"}"))[:20]
            latencies.append(time.perf_counter() - started)
            if going:
                await asyncio.sleep(0.005)
        writer.close()

    async def together():
        await asyncio.gather(*(one() for _ in range(connections)))

    uvloop.run(together())
    return 1000 * np.array(latencies)


def health_during(port, work):
    thread = threading.Thread(target=work)
    thread.start()
    latencies = hammer(port, "GET", "/healthz", going=thread.is_alive)
    return f"median {np.median(latencies):.1f} ms, 99th percentile {np.percentile(latencies, 99):.0f} ms"


def small_requests(service, port):
    body, other = b'{"updates": [[12, 34, 1]]}', free_port()
    command = [
        sys.executable,
        "-m",
        "uvicorn",
        "--app-dir",
        ROOT,
        "benchmarks.requests:empty",
        "--port",
        other,
        "--no-access-log",
    ]
    with background(*command, folder=Path(service.folder)):
        wait_for(lambda: service.http.post(f"http://127.0.0.1:{other}/"))
        path = f"/v1/matrices/{service.create().name}/updates"
        rates = [
            [len(hammer(*target, body, 64)) / 2 for target in ((port, "POST", path), (other, "POST", "/"))]
            for _ in range(3)
        ]
    ours, theirs = np.max(rates, axis=0)
    print(f"one-update POSTs: {ours:.0f}/s; empty FastAPI POSTs: {theirs:.0f}/s; ratio {ours / theirs:.2f}")


def json_bodies(service, stream):
    bodies = [json.dumps({"updates": np.column_stack(batch).astype(int).tolist()}).encode() for batch in stream[:4]]
    matrix = service.create()
    ours = 40 * BATCH / seconds(lambda: (send(service, matrix, 10 * bodies), matrix.export()), 3) / 1e6
    print(f"JSON: {ours:.1f} M updates/s; orjson alone {BATCH / seconds(lambda: orjson.loads(bodies[0]), 9) / 1e6:.1f}")


def main():
    stream = batches(5_000_000)
    bodies = [arrow(*batch) for batch in stream]
    with running() as service:
        port, matrix = service.http.base_url.port, service.create()
        print("/healthz during ingest:", health_during(port, lambda: send(service, matrix, 12 * bodies)))
        print(
            "/healthz during fits:",
            health_during(port, lambda: [(matrix.update(0, 0), matrix.ky_fan(10)) for _ in range(10)]),
        )
        paths = f"/v1/matrices/{matrix.name}/ky-fan?k=10", "/healthz"
        query, health = np.min([[np.median(hammer(port, "GET", path)) for path in paths] for _ in range(2)], axis=0)
        print(f"repeated query: {query:.3f} ms; /healthz: {health:.3f} ms; ratio {query / health:.2f}")
        small_requests(service, port)
        json_bodies(service, stream)


if __name__ == "__main__":
    main()
