"""What the coordinator knows of one worker, and whether that worker has room for more."""

import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field

from sketches.state import STATE_OVERHEAD, state_bytes
from workers.cluster import Link
from workers.ledger import Ledger

MOST_MATRICES = 256  # in one call
MOST_TAKEN = 1 << 25  # bytes of states in one reply, unless a single one is larger
PEAK, NAMES = 2, 2  # times the size of its sketch: what a state may take as it outgrows its entries, and for names


@dataclass
class Lane:
    address: str
    link: Link
    room: int
    """For states, in bytes."""
    updates: int = 0
    """Applied since the lane opened."""
    last_sent: float = -math.inf
    holding: OrderedDict[Ledger, int] = field(default_factory=OrderedDict)
    """The bytes of each state on the worker, least recently changed first."""
    held_bytes: int = 0

    def hold(self, ledger: Ledger, size: int) -> None:
        self.let_go(ledger)
        self.holding[ledger] = size
        self.held_bytes += size

    def reserve(self, ledger: Ledger) -> None:
        """Until the worker says what a batch has made of the state."""
        self.hold(ledger, _peak(ledger))

    def let_go(self, ledger: Ledger) -> None:
        self.held_bytes -= self.holding.pop(ledger, 0)

    def has_room_for(self, ledger: Ledger) -> bool:
        """There is always room for one matrix alone."""
        others = self.held_bytes - self.holding.get(ledger, 0)
        return not others or others + _peak(ledger) <= self.room

    def is_overgrown(self, ledger: Ledger) -> bool:
        """As only a matrix with windows can be."""
        return self.holding.get(ledger, 0) > max(MOST_TAKEN, _peak(ledger))

    def one_reply_of(self, ledgers: Iterable[Ledger]) -> list[Ledger]:
        """The first of those that it holds, and as many more as can travel with it."""
        chosen: list[Ledger] = []
        size = 0
        for ledger in ledgers:
            size += self.holding[ledger]
            if chosen and (size > MOST_TAKEN or len(chosen) == MOST_MATRICES):
                break
            chosen.append(ledger)
        return chosen


def _peak(ledger: Ledger) -> int:
    return (PEAK + NAMES * (ledger.spec.keys == "text")) * state_bytes(ledger.spec) + STATE_OVERHEAD
