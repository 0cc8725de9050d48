"""Durable ingest on PostgreSQL beside a data directory, in turn; and the database's size under steady load."""

import argparse
import time

import numpy as np

from benchmarks.measure import batches, running, send
from tests.support.postgres import Postgres
from tests.support.processes import arrow

UPDATES, ROUNDS = 60_000_000, 3  # a round takes several checkpoints


def rate(service, bodies):
    """Return the millions of updates a second, until the last is in an answer."""
    matrix, started = service.create(), time.perf_counter()
    send(service, matrix, bodies)
    matrix.schatten(2)
    return UPDATES / (time.perf_counter() - started) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=4, help="of steady load")
    minutes, bodies = parser.parse_args().minutes, [arrow(*batch) for batch in batches(UPDATES // 3)] * 3
    with Postgres() as server, running() as alone, running(store=(url := server.new_database())) as shared:
        rates = np.array([[rate(service, bodies) for service in (alone, shared)] for _ in range(ROUNDS + 1)])[1:]
        for own, other in rates:
            print(f"data directory {own:.1f} M updates/s, PostgreSQL {other:.1f}: {other / own:.2f}")
        matrix, sent = shared.create(), 0
        for minute in range(1, minutes + 1):
            end = time.monotonic() + 60
            while time.monotonic() < end:
                send(shared, matrix, bodies)
                sent += UPDATES
            ((size,),) = server.sql("SELECT pg_database_size(current_database())", url)
            print(f"minute {minute}: {sent / 1e6:,.0f} M updates so far, and the database takes {size / 1e6:,.0f} MB")


if __name__ == "__main__":
    main()
