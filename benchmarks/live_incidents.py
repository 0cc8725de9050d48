"""A matrix with a new incident every few seconds, for the soak. Each must be kept once, with its note, and told."""

import re
import threading
import time

from tests.support.processes import wait_for


class LiveIncidents(threading.Thread):
    def __init__(self, service, hook):
        super().__init__(daemon=True)
        self.matrix = service.create(keys="text", window=1, keep=10_000, lateness=0, most=5, watch=["volume:row"])
        self.client, self.hook, self.keys, self.noted, self.done = service.client, hook, [], {}, threading.Event()

    def run(self):
        while not self.done.wait(3):
            self.keys.append(key := f"k{len(self.keys)}")
            self.matrix.update([(key, f"to {key}", 9)], time=time.time())
            self.hook.status = 503 if len(self.keys) % 20 > 15 else 200
            for incident in self.client.incidents(self.matrix.name, limit=3):
                self.noted[incident["id"]] = self.client.incident(incident["id"], note=incident["key"])["note"]

    def stop(self):
        assert self.is_alive(), f"{self} has died, so the rest of the run had no load from it"
        self.done.set()
        self.join()
        self.hook.status = 200

    def differences(self, service):
        """Return what was lost, or kept twice."""
        wait_for(lambda: not self.client.incidents(self.matrix.name, state="open"))
        wait_for(lambda: not service.metric("waiting_notices"), seconds=400)
        kept = self.client.incidents(self.matrix.name, limit=10_000)
        text = "\n".join(f"{one['title']}\n{one['message']}" for one in self.hook.heard)
        told = re.findall(rf"^(Resolved: )?volume by (k\d+) in {self.matrix.name}", text, re.MULTILINE)
        wanted = {(prefix, key) for key in self.keys for prefix in ("", "Resolved: ")}
        twice = len(told) - len(set(told))
        print(f"{len(kept)} incidents; {len(told)} notices in {len(self.hook.heard)} messages, {twice} twice")
        checks = {
            "the incidents": sorted(one["key"] for one in kept) == sorted(self.keys),
            "their notes": self.noted.items() <= {one["id"]: one["note"] for one in kept}.items(),
            "their notices": set(told) == wanted,
        }
        return [name for name, holds in checks.items() if not holds]
