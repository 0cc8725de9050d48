"""A coordinator with one matrix of one-minute windows, a clock that can be moved, and a webhook."""

import time
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np

from schatten_service.notices import outbox, troubles
from schatten_service.watch import watcher
from tests.support.in_process import Harness
from tests.support.receivers import webhook

PATH = "/v1/matrices/m"


def usual(share=1.0):
    """Twenty clients each call five of ten servers."""
    pairs = [(f"c{client}", f"s{(client + step) % 10}", 100) for step in range(5) for client in range(20)]
    return pairs[: round(share * len(pairs))]


def scan(key, tag, count=100):
    return [(key, f"host {tag}.{n}", 1) for n in range(count)]


class Watched(Harness):
    """The clock stands in the middle of window `minute`, and only `live` moves it."""

    def __init__(self, folder, hook, clock, **settings):
        super().__init__(folder, **{"notify": hook.url, "public_url": "https://watch.example/"} | settings)
        self.hook, self._clock, self.first = hook, clock, int(clock.now) // 60

    @property
    def minute(self):
        return int(self._clock.now) // 60 - self.first

    def wait_minutes(self, minutes):
        self._clock.now += 60 * minutes

    def send(self, windows, name="m"):
        """Post the updates of some windows, by their minutes."""
        updates = [[*one, 60 * (self.first + minute)] for minute, own in windows.items() for one in own]
        assert self.request("POST", f"/v1/matrices/{name}/updates", json={"updates": updates}).is_success

    def begin(self, name="m", minutes=40, **settings):
        """Create a matrix, with a normal history up to the last window."""
        body = {"keys": "text", "window": "1m", "lateness": 0} | settings
        assert self.request("PUT", f"/v1/matrices/{name}", json=body).is_success
        self.send({self.minute - back: usual() for back in range(1, minutes + 1)}, name)

    def live(self, *windows):
        """Send each window while it lasts, and move on to the next. Return the incidents then."""
        for updates in windows:
            if updates:
                self.send({self.minute: updates})
            self.incidents()
            self.wait_minutes(1)
        return self.incidents()

    def incidents(self, **params):
        return self.request("GET", "/v1/incidents", params=params).json()["incidents"]

    def handle(self, incident, **changes):
        return self.request("PATCH", f"/v1/incidents/{incident['id']}", json=changes)

    def gauges(self):
        return [
            one for one in self.request("GET", "/v1/metrics").text.splitlines() if one.startswith("schatten_finding")
        ]

    def told(self):
        """Return the titles of all the notices so far, once none is waiting."""
        self.until(lambda: not len(self.coordinator.outbox))
        return [one["title"] for one in self.hook.heard]

    def minutes_of(self, incident):
        times = np.array([(incident[end] or "NaT").rstrip("Z") for end in ("start", "end")], "datetime64[m]")
        return [None if np.isnat(one) else int(one.astype(int)) - self.first for one in times]


@contextmanager
def watched(folder, **settings):
    clock = SimpleNamespace(now=1_700_000_070.0)
    with (
        webhook() as hook,
        mock.patch.object(time, "time", partial(getattr, clock, "now")),
        mock.patch.multiple(outbox, QUIET=0.0, FIRST_RETRY=0.01, BURST_SECONDS=0.0),
        mock.patch.multiple(troubles, CHECK_EVERY=0.01, BEGINS_AFTER=0.02, ENDS_AFTER=0.3),
        mock.patch.object(watcher, "MIN_PAUSE", 0.05),
        Watched(folder, hook, clock, **settings) as running,
    ):
        yield running
