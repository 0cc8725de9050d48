"""The least that a durable service must do with a body of Arrow: receive it, checksum it, write it, sync it, add it.

It checks nothing, and has no coordinator: each connection has a thread, a file and a sketch. Text keys are hashed,
and their names and any times are dropped. A GET returns the CPU seconds of each stage since the last one.
"""

import json
import os
import sys
import time
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue
from tempfile import TemporaryFile

import numpy as np
import pyarrow as pa
import xxhash

from schatten_readers.decode.keys import indexed
from schatten_sketches.batch import Updates
from schatten_sketches.kinds import kind_of
from schatten_sketches.machine import reuse_buffers
from schatten_sketches.spec import Spec

KIND, LOG_BYTES = kind_of(Spec()), 1 << 25
spent, sketches = Counter(), SimpleQueue()


@contextmanager
def stage(name):
    began = time.thread_time()
    yield
    spent[name] += time.thread_time() - began


def updates_in(batch):
    deltas = batch["delta"].to_numpy() if "delta" in batch.column_names else np.ones(len(batch), np.int8)
    if pa.types.is_string(batch["row"].type):
        return indexed(Updates(*(batch[side].cast(pa.large_string()) for side in ("row", "col")), deltas))
    return Updates(batch["row"].to_numpy(), batch["col"].to_numpy(), deltas)


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def handle(self):
        with TemporaryFile(dir=".", buffering=0) as self.log:
            super().handle()

    def do_POST(self):
        with stage("receive"):
            body = np.empty(int(self.headers["content-length"]), np.uint8).data
            self.rfile.readinto(body)
        with stage("checksum"):
            checksum = xxhash.xxh3_64_digest(body)
        with stage("write and sync"):
            if self.log.tell() > LOG_BYTES:  # as a checkpoint would
                self.log.truncate(self.log.seek(0))
            os.writev(self.log.fileno(), [checksum, body])
            os.fsync(self.log.fileno())
        self.reply({})
        with stage("kernel"):
            batch, values = pa.ipc.open_stream(body).read_next_batch(), sketches.get()
            KIND.add(values, updates_in(batch))
            sketches.put(values)

    def do_GET(self):
        for values in [sketches.get(), sketches.get()]:  # so that all is added
            sketches.put(values)
        self.reply(spent)
        spent.clear()

    def reply(self, fields):
        body = json.dumps(fields).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))


if __name__ == "__main__":
    reuse_buffers()
    for _ in range(2):  # one for each core
        sketches.put(np.zeros(KIND.words))
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
