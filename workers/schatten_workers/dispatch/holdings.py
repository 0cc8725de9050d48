"""The states that one worker holds, and whether it has room for more."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

from schatten_sketches.state import ENTRY_BYTES, STATE_OVERHEAD, state_bytes
from schatten_workers.dispatch.ledger import Ledger
from schatten_workers.on_worker.shard import Holding

MAX_MATRICES = 256  # in one call
MAX_REPLY_BYTES = 1 << 25  # bytes of states in one reply, unless a single one is larger
MAX_REPLY_STATES = 512  # both limits exist because the connection is blocked while a reply is added up
PEAK_FACTOR = 2  # times the size of its sketch: what a state may take while it turns from entries into a sketch
NAMES_FACTOR = 2  # times the size of its sketch: what the names of text keys may add

_NOTHING = Holding(0, 0)


class Holdings:
    """The size of each matrix's states on one worker. Iteration yields the least recently changed matrix first."""

    def __init__(self, room: int) -> None:
        self._room, self._bytes = room, 0
        self._held = OrderedDict[Ledger, Holding]()

    def __iter__(self) -> Iterator[Ledger]:
        return iter(self._held)

    def __contains__(self, ledger: Ledger) -> bool:
        return ledger in self._held

    def bytes_of(self, ledger: Ledger) -> int:
        return self._held.get(ledger, _NOTHING).bytes

    def hold(self, ledger: Ledger, holding: Holding) -> None:
        self.release(ledger)
        self._held[ledger] = holding
        self._bytes += holding.bytes

    def reserve(self, ledger: Ledger) -> None:
        """Reserve a matrix's worst-case size, until the worker reports the real one."""
        self.hold(ledger, Holding(_peak(ledger), 1))

    def release(self, ledger: Ledger) -> None:
        self._bytes -= self._held.pop(ledger, _NOTHING).bytes

    def has_room_for(self, ledger: Ledger) -> bool:
        """Return whether a matrix fits at its worst-case size. A matrix that is alone on the worker always does."""
        others = self._bytes - self.bytes_of(ledger)
        return not others or others + _peak(ledger) <= self._room

    def should_collect(self, ledger: Ledger) -> bool:
        """Return whether a matrix has so many windows on this worker that they should be collected now.

        The window that is being filled does not count. Collected just before it outgrows its entries, it would be sent
        with all its names, and then begin again as entries.
        """
        size, states = self._held.get(ledger, _NOTHING)
        return states >= MAX_REPLY_STATES or size > MAX_REPLY_BYTES + _peak(ledger)

    def fitting_one_reply(self, ledgers: Iterable[Ledger]) -> list[Ledger]:
        """Return the first of these matrices, and as many of the next as fit in the same reply."""
        chosen: list[Ledger] = []
        size = states = 0
        for ledger in ledgers:
            size, states = size + self._held[ledger].bytes, states + self._held[ledger].states
            if chosen and (size > MAX_REPLY_BYTES or states > MAX_REPLY_STATES or len(chosen) == MAX_MATRICES):
                break
            chosen.append(ledger)
        return chosen


def _peak(ledger: Ledger) -> int:
    size = max(state_bytes(ledger.spec), ENTRY_BYTES * ledger.limit)
    return (PEAK_FACTOR + NAMES_FACTOR * (ledger.spec.keys == "text")) * size + STATE_OVERHEAD
