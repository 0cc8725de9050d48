"""How many pairs the whole stream has had in a window. When it grows, as on its first morning, every key grows too."""

from typing import NamedTuple

from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.past.marks import Clock

FEW = 16  # pairs, which are added to every count so that a thin stream does not seem to grow by chance


class Breadth(NamedTuple):
    """A mark, as `marks` defines it, of the count of pairs. The key that has the most is left out of that count."""

    mark: float = 0.0
    pending: float = 0.0
    pending_since: int = 0
    last_seen: int = 0

    def after(self, window: Activity, clock: Clock) -> tuple[float, "Breadth"]:
        """Return how many times its mark the window has, or 1 if it has fewer; and the breadth that includes it."""
        if not len(window.hashes):
            return 1.0, self
        pairs = (len(window.hashes) - int(window.partners.max())) / window.rate + FEW
        mark, pending = (clock.fading(self.last_seen) * value for value in (self.mark, self.pending))
        since = self.pending_since
        if clock.now - since >= clock.delay or not pending:
            mark, pending, since = max(mark, pending), 0.0, clock.now
        return max(pairs / mark, 1.0) if mark else 1.0, Breadth(mark, max(pending, pairs), since, clock.now)
