"""What `schatten backup --every 5s` costs ingest at full speed, and how far its copy falls behind."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np

from benchmarks.measure import BATCH, batches, running
from tests.support.processes import arrow, background, wait_for

SECONDS, ROUNDS, WINDOWS = 15, 2, 20_000


def rate_and_lag(service, matrix, bodies):
    """Return the updates a second from four senders, and the greatest age of the last finished copy."""
    done, sent, lag = threading.Event(), itertools.count(), 0

    def send():
        while not done.is_set():
            service.post(matrix, content=bodies[next(sent) % len(bodies)]).raise_for_status()

    with ThreadPoolExecutor(4) as pool:
        senders, started = [pool.submit(send) for _ in range(4)], time.monotonic()
        while time.monotonic() < started + SECONDS:
            lag = max(lag, time.time() - service.metric("last_backup_timestamp_seconds"))
            time.sleep(0.25)
        done.set()
    for sender in senders:
        sender.result()
    return next(sent) * BATCH / (time.monotonic() - started), lag


def main():
    bodies, results = [arrow(*batch) for batch in batches(5_000_000)], {False: [], True: []}
    with running() as service:
        history, matrix = service.create(window=1, keep=WINDOWS), service.create()
        history.update(*[np.arange(WINDOWS)] * 2, time=1_700_000_000 + np.arange(WINDOWS))
        wait_for(lambda: service.http.get("/v1/findings").json().keys() == {"findings"}, 600)
        rate_and_lag(service, matrix, bodies)
        command = "schatten", "backup", "standby", "--every", "5s", "--url", service.url
        for is_copied in [False, True] * ROUNDS:
            began = time.time()
            with background(*command, folder=service.folder) if is_copied else nullcontext():
                wait_for(lambda t=began * is_copied: service.metric("last_backup_timestamp_seconds") >= t)
                results[is_copied].append(rate_and_lag(service, matrix, bodies))
    alone, copied = (np.mean([rate for rate, _ in results[one]]) for one in (False, True))
    print(f"beside {WINDOWS:,} stored windows: {alone / 1e6:.1f} M updates a second alone, and {copied / 1e6:.1f} M")
    print(f"with the copier: {copied / alone:.2f} of it; at most {max(lag for _, lag in results[True]):.1f} s behind")


if __name__ == "__main__":
    main()
