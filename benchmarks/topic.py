"""Flow records from Apache Kafka, beside a bare loop that only consumes them. KAFKA_JARS must name its jars."""

import tempfile
import time

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks.measure import running
from schatten_sketches.timeline.times import written
from tests.support.kafka import Broker, Topic
from tests.support.processes import family, wait_for

MESSAGES, PARTITIONS, EACH_SECOND, HOSTS = 8_000_000, 8, 20_000, 5000
FLOW = (
    '{"@timestamp":"%s","source":{"ip":"10.0.%d.%d","port":%d},"destination":{"ip":"10.1.%d.%d","port":443},'
    '"network":{"bytes":%d,"transport":"tcp"}}'
)


def flows(second, count, rng):
    """Skewed traffic among some thousands of hosts."""
    when, ends = written(second), (HOSTS * rng.random((count, 2)) ** 3).astype(int).tolist()
    return [(FLOW % (when, a >> 8, a & 255, 32768 + n, b >> 8, b & 255, n)).encode() for n, (a, b) in enumerate(ends)]


def bare_loop(topic, at_once):
    """Consume the topic as the workers' consumers do, and return the seconds and the CPU seconds that it took."""
    tuned = {"group.id": "bare", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}
    consumer, count = Consumer({"bootstrap.servers": topic.broker.address, **tuned}), 0
    consumer.assign([TopicPartition(topic.name, partition, 0) for partition in range(PARTITIONS)])
    began, cpu = time.monotonic(), time.process_time()
    while count < MESSAGES:
        if at_once == 1:
            message = consumer.poll(1)
            count += message is not None and message.value() is not None
        else:
            count += len([message.value() for message in consumer.consume(min(at_once, MESSAGES - count), 1)])
    spent = time.monotonic() - began, time.process_time() - cpu
    consumer.close()
    return spent


def cpu_seconds(service):
    """Return the CPU seconds of the coordinator, and of all the service's processes."""
    own = sum(psutil.Process(service.process.pid).cpu_times()[:2])
    return np.array([own, sum(sum(process.cpu_times()[:2]) for process in family(service.process.pid))])


def read_all(service, topic):
    matrix = service.create(keys="text", window="1m")
    began, before, logged = time.monotonic(), cpu_seconds(service), psutil.Process(service.process.pid).io_counters()
    matrix.add_source(topic.name)
    while matrix.sources()[0]["lag"] != 0:
        time.sleep(0.25)
    matrix.schatten(2)
    assert matrix.info()["updates"] == MESSAGES
    written_bytes = psutil.Process(service.process.pid).io_counters().write_bytes - logged.write_bytes
    spent = time.monotonic() - began, *(cpu_seconds(service) - before), written_bytes
    matrix.delete()
    return spent


def delays(service, topic, each_second):
    """Return the seconds from the sending of a message until an answer has it, while others flow at this rate."""
    matrix, rng, found = service.create(keys="text", window="1m"), np.random.default_rng(1), []
    matrix.add_source(topic.name, start="latest")
    for n in range(30):
        topic.send(flows(int(time.time()), each_second // 2, rng))
        began = time.monotonic()
        topic.send(
            [{"@timestamp": written(int(time.time())), "source": {"ip": f"probe{n}"}, "destination": {"ip": "x"}}]
        )
        wait_for(lambda n=n: matrix.entries(row=f"probe{n}", col="x")["entries"])
        found.append(time.monotonic() - began)
        time.sleep(max(0.5 - found[-1], 0))
    return found[1:]


def main():
    rng, first = np.random.default_rng(0), int(time.time()) - MESSAGES // EACH_SECOND
    with tempfile.TemporaryDirectory() as folder, Broker(folder) as broker:
        topic = Topic(broker, partitions=PARTITIONS)
        for n in range(MESSAGES // EACH_SECOND):
            topic.send(flows(first + n, EACH_SECOND, rng))
        for at_once in (1, 500, 10_000):
            seconds, cpu = min(bare_loop(topic, at_once) for _ in range(3))
            print(f"a bare loop, {at_once:,} at once: {MESSAGES / seconds:,.0f}/s, {MESSAGES / cpu:,.0f} for each core")
        for workers in (1, 2):
            with running(kafka=broker.address, workers=workers) as service:
                seconds, own, cpu, size = min(read_all(service, topic) for _ in range(3))
                print(
                    f"{workers} workers: {MESSAGES / seconds:,.0f}/s, {MESSAGES / cpu:,.0f} for each core; the "
                    f"coordinator took {own / cpu:.1%} of the CPU, and wrote {size / MESSAGES:.1f} bytes a message"
                )
        with running(kafka=broker.address) as service:
            for rate in (0, 20_000):
                found = delays(service, Topic(broker, partitions=PARTITIONS), rate)
                print(f"beside {rate:,}/s: in the answers after {np.median(found):.2f} s, at worst {max(found):.2f}")


if __name__ == "__main__":
    main()
