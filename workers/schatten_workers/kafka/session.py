"""All that a worker keeps for one of a coordinator's connections about a topic."""

import asyncio
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import TYPE_CHECKING

from schatten_sketches.errors import SchattenError, Unavailable
from schatten_workers.kafka.calls import Call, Describe, Description, Sums

if TYPE_CHECKING:
    from schatten_workers.kafka.clients import Clients
    from schatten_workers.kafka.reader import Reader

logger = logging.getLogger(__name__)


class Session:
    """It has a thread of its own, so that a broker which is away holds up nothing else."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "kafka")
        self._clients: Clients | None = None
        self._reader: Reader | None = None

    async def answer(self, properties: Mapping[str, str], call: Call) -> Description | Sums | SchattenError:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._answer, properties, call)

    def _answer(self, properties: Mapping[str, str], call: Call) -> Description | Sums | SchattenError:
        if not find_spec("confluent_kafka"):
            return Unavailable("a worker lacks confluent-kafka: run `pip install confluent-kafka` where it runs")
        from schatten_workers.kafka.clients import Clients

        try:
            if self._clients is None or self._clients.properties != properties:
                self._disconnect()
                self._clients = Clients(properties)
            if isinstance(call, Describe):
                return self._clients.describe(call)
            from schatten_workers.kafka.reader import Reader

            self._reader = self._reader or Reader(self._clients)
            return self._reader.read(call)
        except SchattenError as error:
            return Unavailable(str(error))
        except Exception as error:
            logger.exception("the topic %s could not be read", call.topic)
            self._disconnect()
            return Unavailable(f"a worker has failed with {type(error).__name__}: see its messages")

    def _disconnect(self) -> None:
        clients, self._clients, self._reader = self._clients, None, None
        if clients:
            clients.close()

    def close(self) -> None:
        self._thread.submit(self._disconnect)
        self._thread.shutdown(wait=False)
