"""The Kafka clients that a worker keeps for one of a coordinator's connections."""

import logging
import threading
from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING

from schatten_sketches.errors import SchattenError, Unavailable
from schatten_workers.kafka.calls import Call, Describe, Description, Sums

if TYPE_CHECKING:
    from schatten_workers.kafka.clients import Clients
    from schatten_workers.kafka.reader import Reader

logger = logging.getLogger(__name__)


class KafkaSession:
    """One connection's Kafka clients. Any thread may call its methods, which block for seconds if a broker is down."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._clients: Clients | None = None
        self._reader: Reader | None = None

    def answer(self, properties: Mapping[str, str], call: Call) -> Description | Sums:
        """Carry out a call. Every failure is raised as `Unavailable`."""
        if not find_spec("confluent_kafka"):
            raise Unavailable("a worker lacks confluent-kafka: run `pip install confluent-kafka` where it runs")
        with self._lock:
            try:
                return self._answer(properties, call)
            except SchattenError as error:
                raise Unavailable(str(error)) from None
            except Exception as error:
                logger.exception("the topic %s could not be read", call.topic)
                self.close()
                raise Unavailable(f"a worker has failed with {type(error).__name__}: see its messages") from None

    def _answer(self, properties: Mapping[str, str], call: Call) -> Description | Sums:
        from schatten_workers.kafka.clients import Clients

        if self._clients is None or self._clients.properties != properties:
            self.close()
            self._clients = Clients(properties)
        if isinstance(call, Describe):
            return self._clients.describe(call)
        from schatten_workers.kafka.reader import Reader

        self._reader = self._reader or Reader(self._clients)
        return self._reader.read(call)

    def close(self) -> None:
        with self._lock:
            clients, self._clients, self._reader = self._clients, None, None
            if clients:
                clients.close()
