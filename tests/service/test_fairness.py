"""One client's or one matrix's heavy work holds up no other. These tests look at order, and not at time."""

import asyncio
import gzip
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from schatten import Sketch
from schatten_readers.options import Options
from schatten_service.read import questions, runner
from schatten_service.write import chunks, ingest, parsing
from schatten_service.write.parsing import Posted
from schatten_sketches.encoding import codec
from schatten_sketches.errors import TooLarge
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.windows import Windowing
from schatten_workers.dispatch import estimates
from schatten_workers.threads import Turns
from tests.support.in_process import Harness, Link
from tests.support.processes import family, wait_for

pytestmark = pytest.mark.slow

SPEC = Spec((2, 2))


def test_a_batch_over_many_windows_takes_turns_with_other_matrices(tmp_path):
    with Harness(tmp_path, max_backlog=1000) as harness:
        many, _ = harness.create("many", SPEC, window=1, keep=10_000)
        small, _ = harness.create("small", SPEC)

        async def race():
            await harness.add("many", 0, 0, 1, time=np.arange(10_000))
            slow = asyncio.create_task(harness.snapshot("many"))
            await harness.coordinator.ingest.admit(small)
            await harness.add("small", 0, 0, 1)
            await harness.drain("small")
            return many.total.updates, await slow

        so_far, snapshot = harness.run(race())
    assert (so_far < 5000, len(snapshot.timeline.windows)) == (True, 10_000)


@pytest.mark.parametrize("window", [None, 1])
def test_the_chunks_of_a_large_batch_are_read_again_one_by_one(tmp_path, monkeypatch, window):
    monkeypatch.setattr(chunks, "MAX_BYTES", 1000)
    monkeypatch.setattr(codec, "SECTION", 400)
    index = np.arange(3000)
    with Harness(tmp_path) as harness:
        harness.create("m", SPEC, window)
        harness.cluster.faults = [None, "after", None, None, "before"]
        harness.run(harness.add("m", index % 2, 0, index, time=window and index // 100))
        for _ in range(2):
            assert harness.total("m")[0].values.tolist() == [index[::2].sum(), 0, index[1::2].sum(), 0]
            harness.restart()


def test_work_on_a_thread_ends_at_its_next_step_once_its_caller_has_gone():
    def endless():
        has_begun.set()
        while not is_over.is_set():
            yield

    async def leave():
        task = asyncio.create_task(Turns().finish(endless()))
        await asyncio.to_thread(has_begun.wait)
        task.cancel()
        ended, _ = await asyncio.wait([task], timeout=30)
        is_over.set()
        return ended

    has_begun, is_over = threading.Event(), threading.Event()
    assert asyncio.run(leave())


def test_a_worker_is_sent_no_chunk_of_many_windows(tmp_path, monkeypatch):
    apply, most = Link.apply, []

    async def watched(link, deliveries):
        most.extend(len(list(codec.decode(payload, spec))) for _, spec, payload, _ in deliveries)
        return await apply(link, deliveries)

    monkeypatch.setattr(Link, "apply", watched)
    with Harness(tmp_path) as harness:
        harness.create("m", SPEC, window=1)
        harness.run(harness.add("m", 0, 0, 1, time=np.arange(1000)))
        assert harness.total("m")[0].updates == 1000
    assert max(most) <= chunks.MAX_WINDOWS + 1


def test_bodies_that_unpack_to_a_large_size_do_not_block_small_ones(tmp_path):
    release, entered = threading.Event(), []
    with Harness(tmp_path) as harness:
        matrix, _ = harness.create("m", SPEC)

        def encode(size, limit):
            if size > limit:
                raise TooLarge("planted")
            entered.append(limit)
            assert size == 1 or release.wait(60)
            return Posted(b"0,0,1", Options(SPEC), None, 0).updates()

        def add(size):
            return harness.coordinator.ingest.add(matrix, lambda limit: encode(size, limit), None, 1000)

        async def race():
            large = asyncio.gather(*(add(size) for size in [ingest.MEDIUM + 1] * 10 + [ingest.MEDIUM] * 10))
            while len(set(entered)) < 2:
                await asyncio.sleep(0.002)
            receipt, _ = await add(1)
            release.set()
            await large
            return receipt.version

        assert harness.run(race()) == 1


@pytest.mark.parametrize("windowing", [None, Windowing(10)])
def test_text_keys_are_encoded_by_the_piece(monkeypatch, windowing):
    monkeypatch.setattr(parsing, "GROUP", 1 << 20)
    monkeypatch.setattr(parsing, "GROUP_WITH_WINDOWS", 1 << 20)
    spec, count = Spec(keys="text"), 2_000_000
    text = b"src,dst\n" + "".join(f"u{i},v{i % 99_991}\n" for i in range(count)).encode()
    posted = Posted(gzip.compress(text, 1), Options(spec, limit=1 << 28), windowing, 0)
    replace(posted, body=text[:1000].rpartition(b"\n")[0]).updates()  # the compiler's memory is not to be counted
    tracemalloc.start()
    try:
        batch = posted.updates()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert batch.updates == sum(len(part) for _, part in codec.decode(batch.payload, spec)) == count
    assert peak < 1.2 * (len(text) + len(batch.payload)) + 40e6


def helpers(service):
    def is_helper(process):
        return process.status() != "zombie" and "schatten_sketches.process" in process.cmdline()

    return [process for process in family(service.process.pid) if is_helper(process)]


@pytest.mark.parametrize("series", ["", "&step=1h"], ids=["in the coordinator", "on a worker"])
def test_expensive_queries_hold_up_no_cheap_one_and_end_with_their_client(service, rng, series):
    def send(matrix):
        connection = service.connect()
        connection.sendall(
            f"GET /v1/matrices/{matrix.name}/schatten?p=1&last=1h{series} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        )
        return connection

    expensive, cheap = [service.create(window="1h") for _ in range(3)], service.create(window="1h")
    for matrix in expensive:
        matrix.update(*rng.integers(0, 40_000, (2, 120_000)), rng.normal(size=120_000))
    idle = {process: sum(process.cpu_times()[:2]) for process in helpers(service)}

    def working():
        busy = [process for process in helpers(service) if sum(process.cpu_times()[:2]) > idle.get(process, 0) + 0.2]
        return busy if len(busy) == 2 else None

    connections = list(map(send, expensive))
    busy = wait_for(working)
    cheap.update([0], [0], [3])
    assert (float(cheap.schatten(1)), cheap.windows()[0]["top"].estimate) == (3, 3)
    for connection in connections:
        connection.close()
    wait_for(lambda: not any(process.is_running() for process in busy), 60)


@pytest.mark.parametrize("expensive", [0, 1000], ids=["in a process", "on a thread"])
def test_an_answer_is_the_same_wherever_it_is_computed(tmp_path, monkeypatch, rng, expensive):
    monkeypatch.setattr(questions, "TURN", 0)
    for module in (questions, runner, estimates):
        monkeypatch.setattr(module, "EXPENSIVE", expensive)
    rows, cols = rng.integers(0, 300, (2, 2000))
    (expected := Sketch()).update(rows, cols)
    with Harness(tmp_path) as harness:
        harness.create("m", Spec(), window=60)
        harness.run(harness.add("m", rows, cols, 1, time=0))
        for p in (1, 3, 1):
            answer = harness.request("GET", f"/v1/matrices/m/schatten?p={p}").json()
            (step,) = harness.request("GET", f"/v1/matrices/m/schatten?p={p}&start=0&end=60&step=1m").json()["series"]
            assert [answer["estimate"], step["estimate"]] == pytest.approx([float(expected.schatten(p))] * 2)
        assert harness.request("GET", "/v1/matrices/m/schatten?p=3&method=cycles").status_code == 422
