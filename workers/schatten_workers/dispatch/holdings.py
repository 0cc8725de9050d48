"""The states that one worker holds, and whether it has room for more."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

from schatten_sketches.state import ENTRY_BYTES, STATE_OVERHEAD, state_bytes
from schatten_workers.dispatch.ledger import Ledger
from schatten_workers.on_worker.shard import Holding

MOST_MATRICES = 256  # in one call
MOST_TAKEN = 1 << 25  # bytes of states in one reply, unless a single one is larger
MOST_STATES = 512  # in one reply, for the same reason: the worker's connection waits while they are added up
PEAK, NAMES = 2, 2  # times the size of its sketch: what a state may take as it outgrows its entries, and for names

_NOTHING = Holding(0, 0)


class Holdings:
    """Iterating gives the matrices, beginning with the one that was changed longest ago."""

    def __init__(self, room: int) -> None:
        self._room, self._bytes = room, 0
        self._held = OrderedDict[Ledger, Holding]()

    def __iter__(self) -> Iterator[Ledger]:
        return iter(self._held)

    def __contains__(self, ledger: Ledger) -> bool:
        return ledger in self._held

    def hold(self, ledger: Ledger, holding: Holding) -> None:
        self.let_go(ledger)
        self._held[ledger] = holding
        self._bytes += holding.bytes

    def reserve(self, ledger: Ledger) -> None:
        """Assume the worst until the worker says what a batch has made of the state."""
        self.hold(ledger, Holding(_peak(ledger), 1))

    def let_go(self, ledger: Ledger) -> None:
        self._bytes -= self._held.pop(ledger, _NOTHING).bytes

    def has_room_for(self, ledger: Ledger) -> bool:
        """There is always room for one matrix alone."""
        others = self._bytes - self._held.get(ledger, _NOTHING).bytes
        return not others or others + _peak(ledger) <= self._room

    def is_overgrown(self, ledger: Ledger) -> bool:
        """Say whether a matrix has so many windows here that they should be handed over now."""
        size, states = self._held.get(ledger, _NOTHING)
        return states >= MOST_STATES or size > max(MOST_TAKEN, _peak(ledger))

    def one_reply_of(self, ledgers: Iterable[Ledger]) -> list[Ledger]:
        """Choose the first of these matrices, and as many more as can travel with it."""
        chosen: list[Ledger] = []
        size = states = 0
        for ledger in ledgers:
            size, states = size + self._held[ledger].bytes, states + self._held[ledger].states
            if chosen and (size > MOST_TAKEN or states > MOST_STATES or len(chosen) == MOST_MATRICES):
                break
            chosen.append(ledger)
        return chosen


def _peak(ledger: Ledger) -> int:
    size = max(state_bytes(ledger.spec), ENTRY_BYTES * ledger.limit)
    return (PEAK + NAMES * (ledger.spec.keys == "text")) * size + STATE_OVERHEAD
