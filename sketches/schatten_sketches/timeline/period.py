"""The range of time that a query asks about."""

from dataclasses import dataclass

from schatten_sketches.errors import InvalidInput
from schatten_sketches.timeline.times import EARLIEST, LATEST, duration_of, named_end, named_time, written

_TIMES = {"start": named_time, "end": named_end}  # the other fields are durations


@dataclass(frozen=True)
class Period:
    """A range of time as it was requested, in seconds. With no field given it is false, and means all time."""

    start: int | None = None
    end: int | None = None
    last: int | None = None
    step: int | None = None
    half_life: int | None = None
    offset: int | None = None

    @classmethod
    def of(cls, **given: object) -> "Period":
        parsed = {
            name: _TIMES.get(name, duration_of)(name, value) for name, value in given.items() if value is not None
        }
        return cls(**parsed)

    def __post_init__(self) -> None:
        if self.last and (self.start is not None or self.end is not None):
            raise InvalidInput("give last, or start and end, but not both")
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise InvalidInput(f"end, {written(self.end)}, must be after start, {written(self.start)}")
        if self.step and not self.last and (self.start is None or self.end is None):
            raise InvalidInput("step needs last, or both start and end")
        if self.step and self.half_life:
            raise InvalidInput("give step or half_life, but not both")

    def ends(self, now: float) -> tuple[float, float]:
        if self.last:
            return now - self.last, now + 1
        return EARLIEST if self.start is None else self.start, LATEST if self.end is None else self.end

    def given(self) -> dict[str, int]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __bool__(self) -> bool:
        return bool(self.given())
