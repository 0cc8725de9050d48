"""The sums of what one call has read, by window."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from schatten_sketches.batch import Batch, Updates
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import least_bytes
from schatten_sketches.timeline.windows import Parts, Slot

WORTH_SUMMING = 1 << 14  # bytes of one window's batches


class WindowSums:
    """Sums batches by window. A window's batches are kept unsummed while they are smaller than their sum might be."""

    def __init__(self, spec: Spec, limit: int) -> None:
        self._sums, self._worth_summing = Parts(spec, limit), max(least_bytes(spec), WORTH_SUMMING)
        self._loose, self._loose_bytes = defaultdict[Slot, list[Batch]](list), Counter[Slot]()
        self.count = 0

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes + self._loose_bytes.total()

    def add(self, parts: Iterable[tuple[Slot, Batch]]) -> None:
        for slot, batch in parts:
            self.count += len(batch)
            self._loose[slot].append(batch)
            self._loose_bytes[slot] += batch.nbytes
            if slot in self._sums or self._loose_bytes[slot] > self._worth_summing:
                self._sums.absorb((slot, one) for one in self._loose.pop(slot))
                del self._loose_bytes[slot]

    def encoded(self) -> bytes:
        loose = [(slot, one) for slot, batches in self._loose.items() for one in _joined(batches)]
        return codec.encode_parts([*self._sums.items(), *loose])


def _joined(batches: list[Batch]) -> list[Batch]:
    updates = [batch for batch in batches if isinstance(batch, Updates)]
    return [Updates.join(updates)] if updates else batches
