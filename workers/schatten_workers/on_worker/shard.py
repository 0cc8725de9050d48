"""What a worker holds: the sums of the batches that it has been sent since it was last drained."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.windows import NO_WINDOW, Parts, Slot

logger = logging.getLogger(__name__)

MAX_REMEMBERED = 1024  # matrices whose sums are known to be sketches
MAX_SUMMED = 1 << 25  # bytes of a window, on average, up to which the windows are sent with their sum

Result = TypeVar("Result")


class Delivery(NamedTuple):
    """Encoded batches for one matrix."""

    matrix: int
    spec: Spec
    payload: Bytes
    limit: int | None = None
    """The most entries in one sum, if that is not the spec's own limit."""


class Holding(NamedTuple):
    """What a shard holds for one matrix. It has one state for each window."""

    bytes: int
    states: int


class Failure(Exception):
    """Work on one matrix failed, and the shard has forgotten all that it held for that matrix."""


class Shard:
    """Holds a matrix's states only between a batch and the next drain, so idle matrices take no room."""

    def __init__(self) -> None:
        self._states: dict[int, Parts] = {}
        # Each matrix's windows that had become sketches at its last drain, if any.
        self._outgrown: dict[int, frozenset[Slot]] = {}

    def apply(self, deliveries: Sequence[Delivery]) -> list[Holding | Failure]:
        return [self._isolated(self._apply, *delivery) for delivery in deliveries]

    def take(self, matrices: Sequence[int]) -> list[Bytes | Failure]:
        """Hand over each matrix's encoded states, and forget them."""
        return [self._isolated(self._take, matrix) for matrix in matrices]

    def _isolated(self, work: Callable[..., Result], matrix: int, *arguments: object) -> Result | Failure:
        """Run some work for one matrix. If it fails, drop that matrix's states and return a `Failure`."""
        try:
            return work(matrix, *arguments)
        except Exception as error:
            logger.exception("the batches of matrix %d could not be added up", matrix)
            self._states.pop(matrix, None)
            return Failure(repr(error))

    def _apply(self, matrix: int, spec: Spec, payload: Bytes, limit: int | None) -> Holding:
        if matrix not in self._states:
            self._states[matrix] = Parts(spec, limit, self._outgrown.pop(matrix, frozenset()))
        parts = self._states[matrix]
        parts.absorb(codec.decode(payload, spec))
        return Holding(parts.nbytes, len(parts))

    def _take(self, matrix: int) -> Bytes:
        """Remove and encode a matrix's states.

        Several windows come with their sum, which saves the coordinator that work, unless it would cost much memory.
        """
        parts = self._states.pop(matrix, None)
        if parts is None:
            return b""
        outgrown = parts.outgrown
        if outgrown:
            self._outgrown[matrix] = outgrown
        if len(self._outgrown) > MAX_REMEMBERED:
            del self._outgrown[next(iter(self._outgrown))]
        if len(parts) != 1 and parts.nbytes <= MAX_SUMMED * len(parts):
            parts[NO_WINDOW] = State.sum([State.zero(parts.spec, parts.limit), *parts.values()])
        return codec.encode_parts(parts.items())
