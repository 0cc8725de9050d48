"""What the workers, the log and the routes know of a kind of sketch."""

from typing import Any, NamedTuple, Protocol

from schatten_sketches.arrays import Floats
from schatten_sketches.spec import Spec


class AddResult(NamedTuple):
    """The total magnitude and the rounding error that a batch added. They determine the rounding floor."""

    mass: float
    rounding: float
    errors: Floats | None = None
    """The rounding error of each addition. None if all are zero, or if the sketch does not keep every entry."""


class Kind(Protocol):
    """A linear map from batches to one flat array of floats."""

    spec: Spec
    words: int
    """The length of the array."""
    gauge: int
    """The length of its leading part, in which rounding is measured."""
    gain: float
    """The largest factor that a delta takes on in any other part."""

    def add(self, values: Floats, batch: Any) -> AddResult: ...
