"""Kafka, read by the workers. Each test runs on the mock if it can, and on Apache Kafka if that is there."""

import io
import json
import os
import time
from contextlib import closing
from unittest import mock

import fastavro
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic

from schatten_service.sources import feed, status
from schatten_sketches.timeline.times import written
from schatten_workers.kafka import reader
from schatten_workers.kafka.clients import OF_THE_GROUP, Clients
from schatten_workers.kafka.fetching import fetch
from tests.support.in_process import Harness
from tests.support.kafka import JARS, PASSWORD, USER, Broker, MockBroker, Topic, schema_registry
from tests.support.processes import Service, free_port, kill, problem, wait_for
from tests.support.streams import T

pytestmark = pytest.mark.slow

PATH = "/v1/matrices/m"
CALL = {"src": "a", "dst": "b"}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    if not JARS:
        pytest.skip("KAFKA_JARS is not set: .ci/run fetches them")
    with Broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture(params=["mock", "real"])
def broker(request):
    if request.param == "real":
        yield request.getfixturevalue("real")
    else:
        with MockBroker() as mock:
            yield mock


class Reading(Harness):
    """A service with one matrix, and the source "bus"."""

    def __init__(self, folder, topic, spec=None, **settings):
        super().__init__(folder / "data", **{"kafka": topic.broker.address} | settings)
        self.topic, self.spec = topic, spec or {"keys": "text", "window": "1h"}

    def __enter__(self):
        super().__enter__().request("PUT", PATH, json=self.spec)
        self.until(lambda: self.coordinator.pool.connections)
        return self

    def put(self, start="earliest", **reading):
        return self.request(
            "PUT", f"{PATH}/sources/bus", json={"topic": self.topic.name, "start": start, "reading": reading}
        )

    @property
    def source(self):
        return self.coordinator.sources.described(self.coordinator.catalogue["m"], "bus")

    @property
    def updates(self):
        return self.coordinator.catalogue["m"].updates

    def read_to_the_end(self, updates):
        self.until(lambda: self.updates >= updates and self.source["lag"] == 0)
        assert self.updates == updates

    def error(self, words):
        self.until(lambda: words in (self.source["error"] or ""))
        return self.source["error"]

    def windows(self):
        return {one["start"]: one["updates"] for one in self.request("GET", f"{PATH}/windows").json()["windows"]}


@pytest.fixture(autouse=True)
def _short_delays(monkeypatch):
    monkeypatch.setattr(feed, "DESCRIBE_EVERY", 0.1)
    monkeypatch.setattr(feed, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(reader, "LONGEST", 0.3)
    monkeypatch.setattr(status, "FIRST_BACKOFF", 0.2)


def test_every_sort_of_message_is_windowed_by_its_own_time_or_else_its_timestamp(broker, tmp_path):
    topic, later, indented = Topic(broker), CALL | {"time": T + 3600}, json.dumps(CALL, indent=2).encode()
    topic.send([CALL, later, None, [CALL, later], indented, {"updates": [["a", "b"]] * 2}], timestamp=T * 1000)
    topic.send([CALL] * 3, timestamp=(T + 7200) * 1000)
    with Reading(tmp_path, topic) as service:
        assert service.put().status_code == 201
        service.read_to_the_end(10)
        assert service.windows() == {written(T): 5, written(T + 3600): 2, written(T + 7200): 3}
        assert (service.source["skipped"], service.source["error"]) == (0, None)


def test_rows_come_from_a_topic(broker, tmp_path):
    (topic := Topic(broker)).send([[3, 0], [0, 2], {"rows": [[0, 2], [0, 2]]}, [0, 2]], partition=0)
    with Reading(tmp_path, topic, {"kind": "rows", "shape": [None, 2]}) as service:
        service.put()
        service.read_to_the_end(5)
        assert service.request("GET", f"{PATH}/schatten", params={"p": 1}).json()["estimate"] == pytest.approx(7)


def test_lost_replies_and_restarts_count_nothing_twice(broker, tmp_path):
    topic = Topic(broker)
    with Reading(tmp_path, topic) as service:
        service.put()
        for n in range(1, 5):
            topic.send({"src": f"a{i}", "dst": "b", "time": T} for i in range(2000))
            service.cluster.faults = ["after", None, "after", "after"]
            service.cluster.paused = {"one"} if n == 2 else set()
            service.until(lambda n=n: service.updates > 2000 * (n - 1))
            service.restart() if n % 2 else service.checkpoint()
        service.read_to_the_end(8000)
        assert service.request("GET", f"{PATH}/schatten", params={"p": 2}).json()["estimate"] == pytest.approx(
            4 * 2000**0.5
        )


def test_a_bad_message_stops_its_own_partition_until_it_may_be_skipped(broker, tmp_path):
    (topic := Topic(broker)).send([CALL, {"src": "a"}, CALL], partition=2)
    topic.send([CALL] * 5, partition=0)
    with Reading(tmp_path, topic) as service:
        service.put()
        assert "skip_bad_lines" in service.error("partition 2, offset 1: ")
        service.until(lambda: service.updates == 6 and service.source["lag"] == 2)
        assert 'schatten_source_stopped{matrix="m",source="bus"} 1.0' in service.request("GET", "/v1/metrics").text
        service.request("PATCH", PATH, json={"reading": {"skip_bad_lines": True}})
        service.read_to_the_end(7)
        service.restart()
        assert (service.source["skipped"], service.source["error"]) == (1, None)


def test_a_window_is_not_settled_while_a_partition_lags_behind_it(broker, tmp_path):
    topic = Topic(broker)
    topic.send([CALL | {"time": T + 3600 * n} for n in range(6)], partition=0)
    topic.send([CALL | {"time": T + 3600 * 2}, b"\xff\0", CALL | {"time": T + 3600 * 3}], partition=1)
    with Reading(tmp_path, topic, {"keys": "text", "window": "1h", "lateness": 0}) as service:
        matrix = service.coordinator.catalogue["m"]
        service.put()
        service.until(lambda: service.source["lag"] == 2 and matrix.read_until["bus"] >= T)
        assert matrix.settled_before(time.time()) <= T // 3600 + 2
        service.put(skip_bad_lines=True)
        service.until(lambda: matrix.settled_before(time.time()) > T // 3600 + 5)
        assert service.updates == 8


def test_latest_begins_where_the_topic_ended_at_the_put(broker, tmp_path):
    (topic := Topic(broker)).send([CALL] * 5)
    with Reading(tmp_path, topic) as service:
        service.put("latest")
        topic.send([CALL] * 3, timestamp=T * 1000)
        service.read_to_the_end(3)


def test_a_source_keeps_its_topic_and_begins_anew_once_it_is_deleted(broker, tmp_path):
    (topic := Topic(broker)).send([CALL] * 5)
    with Reading(tmp_path, topic) as service:
        assert [service.put().status_code for _ in range(2)] == [201, 200]
        service.read_to_the_end(5)
        problem(service.request("PUT", f"{PATH}/sources/bus", json={"topic": "other"}), 409)
        problem(service.request("POST", f"{PATH}/updates?source=bus&from=&to=1", content="a,b\n"), 409)
        service.request("DELETE", f"{PATH}/sources/bus")
        assert not [name for name in service.coordinator.catalogue["m"].metadata.values if "bus" in name]
        service.put()
        service.read_to_the_end(10)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"topic": "^.*"}, "not a topic's name"),
        ({"topic": "t", "start": "soon"}, "earliest, latest or a time"),
        ({"topic": "t", "start": "2999-01-01"}, "in the future"),
        ({"topic": "t", "reading": {"columns": "row"}}, "reading: columns"),
        ({"topic": "t", "brokers": "127.0.0.1:1"}, "brokers"),
    ],
)
def test_a_bad_source_is_refused(tmp_path, body, cause):
    with Harness(tmp_path, kafka=f"127.0.0.1:{free_port()}") as harness:
        harness.request("PUT", PATH, json={})
        assert cause in problem(harness.request("PUT", f"{PATH}/sources/bus", json=body), 422)
        assert harness.request("GET", f"{PATH}/sources").json() == {"sources": []}


@pytest.mark.parametrize("text", [f"security.protocol=SSL sasl.password={PASSWORD}", f"sasl.password: {PASSWORD}=="])
def test_a_wrong_property_is_named_without_its_secret(tmp_path, text):
    (config := tmp_path / "kafka.conf").write_text(text)
    with MockBroker() as mock, Reading(tmp_path, Topic(mock), kafka_config=config) as service:
        reply = service.put()
        assert PASSWORD not in (service.error("security.protocol") if reply.is_success else problem(reply, 422))


def test_a_message_of_another_format_is_bad_until_the_reading_changes(broker, tmp_path):
    (topic := Topic(broker)).send([b"1,2,3", b"4,5", b"1,2,3", b"oops"], partition=0)
    with Reading(tmp_path, topic, {"size": 8}) as service:
        service.put(skip_bad_lines=True)
        service.read_to_the_end(2)
        assert service.source["skipped"] == 2
        service.put(skip_bad_lines=True, where="row > 1", columns="row:row,col:col")
        topic.send([{"row": 1, "col": 2}, {"row": 2, "col": 2}])
        service.read_to_the_end(3)


def test_real_workers_share_a_topic_through_kills(broker, tmp_path):
    topic = Topic(broker)
    with Service(tmp_path, kafka=broker.address) as service:
        matrix = service.create(keys="text")
        assert service.cli("sources", matrix.name, "--add", topic.name, "--name", "bus").returncode == 0
        for fault in (lambda: kill(service.workers()[0]["pid"]), lambda: (service.crash(), service.start())):
            topic.send({"src": f"a{i % 5}", "dst": f"b{i % 5}"} for i in range(10_000))
            fault()
        wait_for(lambda: matrix.sources()[0]["lag"] == 0)
        assert (matrix.info()["updates"], matrix.schatten(1).estimate) == (20_000, pytest.approx(20_000))
        assert f"bus\t{topic.name}\t0\t0\t-" in service.cli("sources", matrix.name).stdout
        matrix.remove_source("bus")
        assert matrix.sources() == []


def test_the_cause_of_a_failure_comes_back_from_a_real_worker(tmp_path):
    (config := tmp_path / "kafka.properties").write_text("fetch.min.bytes=many\n")
    with MockBroker() as mock, Service(tmp_path, kafka=mock.address, kafka_config=config) as service:
        matrix = service.create()
        assert service.cli("sources", matrix.name, "--add", Topic(mock).name).returncode == 0
        assert "fetch.min.bytes" in wait_for(lambda: matrix.sources()[0]["error"])


def test_timestamps_in_seconds_are_read_as_such(broker, tmp_path):
    (topic := Topic(broker)).send([CALL], timestamp=T)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.read_to_the_end(1)
        assert (service.windows(), "as seconds" in service.source["note"]) == ({written(T): 1}, True)


def test_a_message_that_follows_a_change_of_the_reading_is_read_in_the_new_way(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "LONGEST", 2)
    (topic := Topic(broker)).send([CALL], partition=0)
    with Reading(tmp_path, topic) as service:
        service.put()
        for count, columns in enumerate(["row:dst,col:src", "row:src,col:dst"] * 2, 1):
            service.read_to_the_end(count)
            service.request("PATCH", PATH, json={"reading": {"columns": columns}})
            topic.send([CALL | {"src": columns}], partition=0)
        service.read_to_the_end(5)
        found = {tuple(one.values()) for one in service.request("GET", f"{PATH}/entries").json()["entries"]}
        assert found == {("a", "b", 1), ("b", "row:dst,col:src", 2), ("row:src,col:dst", "b", 2)}


def test_a_topic_that_is_mostly_skipped_has_an_error(broker, tmp_path):
    (topic := Topic(broker)).send([CALL] * 5 + [{"src": "a"}] * 50, partition=0)
    with Reading(tmp_path, topic) as service:
        service.put(skip_bad_lines=True)
        service.error("most of its recent records were skipped")
        topic.send([CALL] * 500)
        service.until(lambda: service.source["error"] is None)


FIELDS = {"src": "string", "dst": ["null", "string"], "time": {"type": "long", "logicalType": "timestamp-millis"}}
AVRO = {"type": "record", "name": "call", "fields": [{"name": name, "type": kind} for name, kind in FIELDS.items()]}


def framed(number, body):
    return number.to_bytes(5) + body


def avro_call():
    fastavro.schemaless_writer(body := io.BytesIO(), AVRO, CALL | {"time": T * 1000})
    return framed(1, body.getvalue())


def test_avro_and_json_are_read_through_a_registry_and_wait_while_it_fails(broker, tmp_path, caplog):
    messages = [avro_call(), framed(2, json.dumps(CALL | {"time": T}).encode()), avro_call()[:8], framed(9, b"??")]
    (topic := Topic(broker)).send([avro_call(), *messages], partition=0)
    schemas = {1: 500, 2: {"schema": "{}", "schemaType": "JSON"}}
    with schema_registry(schemas) as url, Reading(tmp_path, topic, schema_registry=url) as service:
        service.put(skip_bad_lines=True)
        assert PASSWORD not in service.error("the schema registry cannot be read: it answers 500") + caplog.text
        schemas[1] = {"schema": json.dumps(AVRO)}
        service.read_to_the_end(3)
        assert (service.windows(), service.source["skipped"]) == ({written(T): 3}, 2)


@pytest.mark.parametrize("cause", ["Protobuf", "SCHATTEN_SCHEMA_REGISTRY"])
def test_framed_messages_that_none_can_read_are_refused_and_not_skipped(tmp_path, cause):
    with MockBroker() as mock, schema_registry({1: {"schema": "", "schemaType": "PROTOBUF"}}) as url:
        (topic := Topic(mock)).send([avro_call()] * 3, partition=0)
        with Reading(tmp_path, topic, schema_registry=url if cause == "Protobuf" else None) as service:
            service.put(skip_bad_lines=True)
            service.error(cause)
            assert service.source["skipped"] == 0


# The mock cannot show the rest.


def test_a_log_that_was_truncated_and_refilled_is_an_error(real, tmp_path):
    (topic := Topic(real, partitions=1)).send([CALL] * 2)
    size = real.segment(topic.name).stat().st_size
    topic.send([CALL] * 5)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.read_to_the_end(7)
        service.cluster.paused = {"one", "two"}
        service.restart()
        real.crash()
        os.truncate(real.segment(topic.name), size)
        real.start()
        (again := Topic(real, create=False)).name = topic.name
        again.send([CALL] * 20)
        service.cluster.paused = set()
        service.error("no longer has all that was read before offset 7")
        assert service.updates == 7


def test_a_corrupt_message_stops_its_partition(real, tmp_path):
    topic = Topic(real, partitions=1)
    for name in ("first", "second", "third"):
        topic.send([CALL | {"src": name}])
    with real.segment(topic.name).open("r+b") as segment:
        os.pwrite(segment.fileno(), b"S", segment.read().index(b"second"))
    with Reading(tmp_path, topic) as service:
        service.put()
        assert "CRC" in service.error("partition 0, offset 1")
        assert (service.updates, service.source["position"]) == (1, "0:1")


@pytest.mark.usefixtures("real")
def test_a_partition_with_no_leader_is_named_and_stops_no_other(tmp_path):
    (tmp_path / "first").mkdir()  # a cluster of its own, since clients would go on calling the node that has left
    with Broker(tmp_path / "first") as first, first.second_node(tmp_path / "second") as second:
        topic = Topic(first, create=False)
        first.admin.create_topics([NewTopic(topic.name, 2, replica_assignment=[[2], [1]])])[topic.name].result()
        for partition in (0, 1):
            topic.send([CALL] * 2, partition=partition)
        second.crash()
        with Reading(tmp_path, topic) as service:
            service.put()
            service.error("partition 0 has no leader")
            service.until(lambda: service.updates == 2)
            assert service.source["lag"] is None
            second.start()
            service.read_to_the_end(4)


def test_only_committed_messages_count(real, tmp_path):
    topic = Topic(real, producing={"transactional.id": "writer"})
    (producer := topic.producer).init_transactions(60)
    with Reading(tmp_path, topic) as service:
        service.put()
        for count, end in ((3, "commit"), (50, "abort"), (4, "commit"), (60, "abort")):
            producer.begin_transaction()
            topic.send([CALL] * count, partition=0)
            getattr(producer, f"{end}_transaction")(60)
        producer.begin_transaction()
        topic.send([CALL] * 70, partition=0)
        service.until(lambda: service.source["position"].startswith("0:121,"))
        service.until(lambda: service.source["lag"] == 70)
        assert (service.updates, service.coordinator.catalogue["m"].read_until["bus"] < time.time()) == (7, True)
        producer.commit_transaction(60)
        service.read_to_the_end(77)


def test_the_gaps_of_a_compacted_topic_are_no_loss(real, tmp_path):
    config = {"cleanup.policy": "compact", "segment.ms": "50", "min.cleanable.dirty.ratio": "0.001"}
    topic = Topic(real, partitions=1, config=config)
    topic.send([CALL], key="first")
    topic.send([CALL] * 100, key="again")

    def is_compacted():
        topic.send([None], key="rolls")  # only a segment that has been closed is cleaned
        time.sleep(0.1)
        return (real.folder / "kafka" / "cleaner-offset-checkpoint").read_text().count(topic.name)

    wait_for(is_compacted)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.read_to_the_end(2)
        assert service.source["error"] is None


def test_messages_that_were_dropped_unread_are_an_error_until_the_next_put(real, tmp_path):
    (topic := Topic(real, partitions=1)).send([CALL] * 2)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.read_to_the_end(2)
        service.cluster.paused = {"one", "two"}
        service.restart()
        topic.send([CALL] * 8)
        for deleted in real.admin.delete_records([TopicPartition(topic.name, 0, 7)]).values():
            deleted.result()
        service.cluster.paused = set()
        service.read_to_the_end(5)
        service.restart()
        assert "Kafka dropped offsets 2 to 6" in service.source["error"]
        assert service.put().json()["error"] is None


def test_a_topic_may_be_created_late_and_grow_but_recreating_it_is_an_error(real, tmp_path):
    topic = Topic(real, create=False)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.error("does not exist")
        real.create(topic.name, partitions=2)
        topic.send([CALL] * 2, partition=1)
        service.read_to_the_end(2)
        real.admin.create_partitions([NewPartitions(topic.name, 3)])[topic.name].result()
        wait_for(lambda: len(topic.producer.list_topics(topic.name, timeout=30).topics[topic.name].partitions) == 3)
        topic.send([CALL], partition=2)
        service.read_to_the_end(3)

        real.admin.delete_topics([topic.name])[topic.name].result()
        real.create(topic.name, partitions=3)
        (again := Topic(real, create=False)).name = topic.name
        again.send([CALL] * 9, partition=1)
        service.error("deleted and made again")
        service.put()
        service.error("deleted and made again")
        assert service.updates == 3


def test_a_start_may_be_a_time(real, tmp_path):
    topic = Topic(real)
    for hour in range(4):
        topic.send([CALL], timestamp=(T + 3600 * hour) * 1000, partition=hour % 3)
    with Reading(tmp_path, topic) as service:
        service.put(written(T + 7200))
        service.read_to_the_end(2)
        assert list(service.windows()) == [written(T + 7200), written(T + 10_800)]


def test_a_failed_login_is_shown_and_a_new_one_needs_only_the_topic_and_no_restart(real, tmp_path, caplog):
    def log_in(password):
        login = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN", "sasl.username": USER}
        config.write_text("".join(f"{name} = {x}\n" for name, x in (login | {"sasl.password": password}).items()))

    config, topic = tmp_path / "kafka.conf", Topic(real)
    topic.send([CALL])
    real.allow(topic.name)
    log_in("not-the-password")
    with Reading(tmp_path, topic, kafka=real.sasl_address, kafka_config=config) as service:
        service.put()
        service.error("Authentication failed")
        assert "not-the-password" not in json.dumps(service.source) + caplog.text
        log_in(PASSWORD)
        for count in range(1, 4):
            service.read_to_the_end(count)
            topic.send([CALL])
        assert (service.source["error"], "Group" in caplog.text) == (None, False)


def test_a_refusal_of_the_group_loses_no_message_that_comes_with_it(real):
    (topic := Topic(real, partitions=1)).send([CALL] * 3)
    real.allow(topic.name)
    login = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN", "sasl.username": USER}
    with closing(Clients(login | {"sasl.password": PASSWORD, "bootstrap.servers": real.sasl_address})) as clients:
        clients.consumer.list_topics(topic.name, timeout=30)
        time.sleep(2)  # so that the refusal waits in the consumer's queue, ahead of the messages
        clients.consumer.assign([TopicPartition(topic.name, 0, 0)])
        wait_for(lambda: clients.consumer.get_watermark_offsets(TopicPartition(topic.name, 0), cached=True)[1] == 3)
        time.sleep(0.5)
        consumed = clients.consumer.consume(100, 1)
        messages, events, _ = fetch(mock.Mock(consume=lambda *_: consumed))
    assert consumed[0].error().code() in OF_THE_GROUP
    assert (messages.offsets, [event.offset() for event in events]) == ([0, 1, 2], [3])


def test_reading_resumes_when_the_broker_is_back(real, tmp_path):
    (topic := Topic(real)).send([CALL] * 5)
    with Reading(tmp_path, topic) as service:
        service.put()
        service.read_to_the_end(5)
        real.crash()
        service.error("Kafka cannot be read")
        assert service.source["lag"] is None
        real.start()
        topic.send([CALL] * 3)
        service.read_to_the_end(8)
        service.until(lambda: service.source["error"] is None)
