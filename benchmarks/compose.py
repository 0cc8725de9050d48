"""The seconds from `docker compose up` to a ready cluster with both workers. It needs what its tests need."""

import tempfile
import time

import httpx

from tests.support.containers import Containers
from tests.support.processes import wait_for


def main():
    with tempfile.TemporaryDirectory() as folder, Containers(folder) as containers, containers.network.entered():
        for services, url in [([], "http://127.0.0.1:8000"), (["gateway"], "http://127.0.0.1:8001")] * 3:
            with httpx.Client(base_url=url) as http:
                started = time.monotonic()
                containers.up(*services)
                wait_for(lambda: len(http.get("/v1/cluster").json().get("workers", ())) == 2)
                print(f"up {' '.join(services)}: ready after {time.monotonic() - started:.1f} s", flush=True)
            containers.down()


if __name__ == "__main__":
    main()
