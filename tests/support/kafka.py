"""Brokers on loopback: librdkafka's mock, and Apache Kafka itself if KAFKA_JARS names a folder with its jars."""

import json
import os
import re
import subprocess
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AclBinding, AdminClient, NewTopic

from tests.support.processes import free_port, kill, wait_for
from tests.support.stubs import reply, stub_server

JARS = os.environ.get("KAFKA_JARS")
USER, PASSWORD = "reader", "open-sesame"
QUIET = {"log_level": 0}


class MockBroker:
    """librdkafka's mock. Each topic has four partitions, keeps a few megabytes of each, and shows aborted messages."""

    def __enter__(self):
        self._owner = Producer({"test.mock.num.brokers": 1, **QUIET})
        (broker,) = self._owner.list_topics(timeout=30).brokers.values()
        self.address = f"{broker.host}:{broker.port}"
        return self

    def __exit__(self, *_):
        del self._owner

    def create(self, name):
        self._owner.list_topics(name, timeout=30)


class Broker:
    """One KRaft node. It listens without a login, and at `sasl_address` with one that needs `allow`."""

    def __init__(self, folder, own_properties=None):
        self.folder = Path(folder)
        self.address, self.sasl_address, controller = (f"127.0.0.1:{free_port()}" for _ in range(3))
        listeners = f"PLAINTEXT://{self.address},SASL_PLAINTEXT://{self.sasl_address}"
        login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT",
            "advertised.listeners": listeners,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": login,
            "log.dirs": self.folder / "kafka",
            "log.retention.ms": -1,
            "log.cleaner.backoff.ms": 200,
            "log.cleaner.dedupe.buffer.size": 1 << 22,
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "broker.session.timeout.ms": 3000,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }
        if own_properties:
            properties, self.address = own_properties, own_properties["advertised.listeners"].partition("//")[2]
        self._properties = properties
        (self.folder / "kafka.properties").write_text("".join(f"{name}={x}\n" for name, x in properties.items()))

    def _java(self, *arguments):
        with (self.folder / "kafka.log").open("a") as log:
            command = ["java", "-Xmx512m", "-cp", f"{Path(JARS).resolve()}/*", *arguments, "kafka.properties"]
            return subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def __enter__(self):
        assert self._java("kafka.tools.StorageTool", "format", "-t", "A" * 21 + "g", "-c").wait() == 0
        self.start()
        return self

    def start(self):
        def is_up():
            assert self.process.poll() is None, (self.folder / "kafka.log").read_text()
            with suppress(KafkaException):
                return int(self._properties["node.id"]) in self.admin.list_topics(timeout=1).brokers

        self.process = self._java("kafka.Kafka")
        self.admin = AdminClient({"bootstrap.servers": self.address, "reconnect.backoff.max.ms": 200, **QUIET})
        wait_for(is_up)

    def crash(self):
        kill(self.process.pid)
        self.process.wait()

    def __exit__(self, *_):
        self.crash()

    def second_node(self, folder):
        """Return a broker that joins this one's cluster. Topics get partitions there while it runs."""
        folder.mkdir()
        listener = f"PLAINTEXT://127.0.0.1:{free_port()}"
        own = {"process.roles": "broker", "node.id": 2, "log.dirs": folder / "kafka"}
        return Broker(folder, self._properties | own | {"listeners": listener, "advertised.listeners": listener})

    def allow(self, topic):
        """Let the user read one topic, and nothing else."""
        rule = AclBinding("topic", topic, "literal", f"User:{USER}", "*", "read", "allow")
        self.admin.create_acls([rule])[rule].result()

    def segment(self, topic):
        """Return the file that holds a small topic's first partition."""
        return self.folder / "kafka" / f"{topic}-0" / f"{0:020}.log"

    def create(self, name, partitions=4, config=None):
        self.admin.create_topics([NewTopic(name, partitions, config=config or {})])[name].result()
        wait_for(lambda: self.admin.list_topics(name, timeout=30).topics[name].partitions)


class Topic:
    def __init__(self, broker, create=True, producing=None, **options):
        self.broker, self.name = broker, uuid.uuid4().hex
        if create:
            broker.create(self.name, **options)
        self.producer = Producer({"bootstrap.servers": broker.address, **QUIET, **(producing or {})})

    def send(self, messages, **options):
        """Produce messages. Each is bytes, None for a tombstone, or a value to be sent as JSON."""
        for message in messages:
            data = message if message is None or isinstance(message, bytes) else json.dumps(message)
            self.producer.produce(self.name, data, **options)
        assert self.producer.flush(60) == 0


@contextmanager
def schema_registry(schemas):
    """Serve a registry's route for schemas by id, from a dict that may change. A number there is sent as the status."""

    def answer(request):
        found = schemas.get(int(re.match(r"/schemas/ids/(\d+)", request.path)[1]), 404)
        status = found if isinstance(found, int) else 200
        body = found if status == 200 else {"error_code": 100 * status + 3, "message": ""}
        reply(request, status, json.dumps(body).encode())

    with stub_server(GET=answer) as address:
        yield f"http://{USER}:{PASSWORD}@{address}"
