"""The numbers of a sketch, of any kind, and their arithmetic."""

from dataclasses import dataclass, replace

import numpy as np

from sketches.arrays import EPS, EXACT_LIMIT, Floats
from sketches.batch import Batch, Updates
from sketches.errors import InvalidInput
from sketches.kinds import kind_of
from sketches.spec import Spec

MAX_BYTES = 2**33  # keeps every place in a block within the kernel's 31 bits
FLOOR_MARGIN = 4  # rounding is measured in one block, and stands for that in the others


def state_bytes(spec: Spec) -> int:
    return 8 * kind_of(spec).words


@dataclass(eq=False)
class State:
    """`values` is linear in the matrix. The tallies are not: they add under subtraction too."""

    spec: Spec
    values: Floats
    updates: int = 0
    mass: float = 0.0
    """The total magnitude of all that was added."""
    rounding: float = 0.0
    """The total rounding error in the gauge: zero while only whole numbers have come."""
    difference: bool = False
    """A subtraction went into it, so a promise made of the operands need not hold."""

    @classmethod
    def zero(cls, spec: Spec) -> "State":
        if (size := state_bytes(spec)) > MAX_BYTES:
            raise InvalidInput(f"this sketch would take {size:,} bytes, past the limit of {MAX_BYTES:,}: lower size")
        return cls(spec, np.zeros(size // 8))

    def __len__(self) -> int:
        return self.updates

    @property
    def floor(self) -> float:
        """Below this, a singular value of the sketch may be nothing but rounding."""
        if self.rounding == 0 and self.mass < EXACT_LIMIT:
            return 0.0
        return FLOOR_MARGIN * (EPS * self.mass + self.rounding)

    def absorb(self, batch: "Batch | State") -> None:
        """Adds a batch, or another sketch, in place."""
        if isinstance(batch, State):
            self.spec.require_equal(batch.spec)
            self.values += batch.values
            self._tally(batch)
            return
        applied = batch.mirrored() if self.spec.symmetric and isinstance(batch, Updates) else batch
        tally = kind_of(self.spec).add(self.values, applied)
        self.updates += len(batch)
        self.mass += tally.mass
        self.rounding += tally.rounding

    def __add__(self, other: "State") -> "State":
        return self._combine(other, np.add)

    def __sub__(self, other: "State") -> "State":
        return replace(self._combine(other, np.subtract), difference=True)

    def _combine(self, other: "State", operation: np.ufunc) -> "State":
        self.spec.require_equal(other.spec)
        result = replace(self, values=operation(self.values, other.values))
        result._tally(other)
        return result

    def _tally(self, merged: "State") -> None:
        rounds = self.mass > 0 and merged.mass > 0
        self.updates += merged.updates
        self.mass += merged.mass
        self.rounding += merged.rounding
        self.difference |= merged.difference
        if rounds and self.floor:
            self.rounding += EPS / 2 * float(np.abs(self.values[: kind_of(self.spec).gauge]).sum())
