"""Why the log is plain files: durable appends beside SQLite's."""

import os
import sqlite3
import tempfile
from pathlib import Path

from benchmarks.measure import seconds
from schatten_service.store.directory.segment import Segment
from schatten_service.store.log import Record


def main():
    payload, best = os.urandom(2_250_000), {"segment": [], "SQLite": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            segment, db = (
                Segment.create(Path(folder, "1.log")),
                sqlite3.connect(Path(folder, "db"), isolation_level=None),
            )
            db.executescript(
                "PRAGMA page_size=65536; PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE log(b)"
            )
            record = Record(1, 1, 0, 0, bytes(16), b"", payload)
            best["segment"].append(seconds(lambda s=segment, r=record: [s.append([r]) for _ in range(50)]))
            best["SQLite"].append(
                seconds(lambda db=db: [db.execute("INSERT INTO log VALUES (?)", [payload]) for _ in range(50)])
            )
    for name, times in best.items():
        print(f"{name}: {50 * len(payload) / min(times) / 1e6:.0f} MB/s")


if __name__ == "__main__":
    main()
