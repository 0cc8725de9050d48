"""Summaries of a stream's past at a few of its windows, from which judging can go on after a late change.

They are spaced by powers of two back from the newest. So a change d windows ago costs at most 3d windows.
"""

import io
import json
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import xxhash

from schatten_sketches.findings.judge import VERSION, Past
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.timeline.windows import BEFORE_ALL


class Stamp(NamedTuple):
    """What a verdict or a summary was made from. Windows only gain updates, so an equal stamp means the same input."""

    rules: int
    """A digest of the detectors' version, and of the settings that bear on them."""
    updates: int
    """The count of updates in this window and all earlier ones."""

    def of_gap(self, number: int) -> "Stamp":
        """Return the stamp of a gap beside the window with this stamp and number. No window's stamp equals it."""
        return Stamp(self.rules, -1 - xxhash.xxh32_intdigest(f"{number} {self.updates}".encode()))


def rules_digest(settings: MatrixSettings, *others: object) -> int:
    """`others` are plain values that change when anything else does that the verdicts depend on."""
    own = settings.least, settings.most, settings.alarms_per_week, settings.watch, settings.zone
    return xxhash.xxh3_64_intdigest(json.dumps([VERSION, settings.ignore, *own, *others]).encode())


class Summary(NamedTuple):
    number: int = BEFORE_ALL
    """The last window that it includes."""
    stamp: Stamp = Stamp(0, 0)
    past: Past = {}  # noqa: RUF012
    ordinal: int = 0
    """The count of the windows that have gone into it."""


class Summaries(NamedTuple):
    """The first is the base, from which all the kept windows can be judged again. The others follow in order."""

    all: tuple[Summary, ...] = (Summary(),)

    @property
    def newest(self) -> Summary:
        return self.all[-1]

    def before(self, number: float) -> "Summaries":
        """Leave out those that include this window."""
        return Summaries(self.all[: max(bisect_left(self.all, number, key=lambda one: one.number), 1)])

    def with_base(self, base: Summary) -> "Summaries":
        return Summaries((base, *(one for one in self.all if one.number > base.number)))

    def with_newest(self, newest: Summary) -> "Summaries":
        base, *others = self.all
        spaced = (one for one in others if is_worth_keeping(one.ordinal, newest.ordinal))
        return Summaries((base, *spaced, newest))

    def to_bytes(self) -> bytes:
        """Encode the base, and the summary before the newest window, since that window is likely to change."""
        chosen = (self.all[0], *self.all[1:][-2:-1])
        head = json.dumps([VERSION, [(one.number, one.stamp, one.ordinal) for one in chosen]])
        arrays = {
            f"{i}.{part}.{name}": array
            for i, summary in enumerate(chosen)
            for part, own in summary.past.items()
            for name, array in own.items()
        }
        sink = io.BytesIO()
        np.savez(sink, np.frombuffer(head.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
        return sink.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Summaries":
        """Decode some summaries. Those of another version of the detectors are of no use, and give none."""
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            version, heads = json.loads(archive["arr_0"].tobytes())
            if version != VERSION:
                return cls()
            summaries = tuple(Summary(number, Stamp(*stamp), {}, ordinal) for number, stamp, ordinal in heads)
            for path in archive.keys() - {"arr_0"}:
                i, part, name = path.split(".")
                summaries[int(i)].past.setdefault(part, {})[name] = archive[path]
        return cls(summaries)


def is_worth_keeping(ordinal: int, newest: int) -> bool:
    """Say whether the summary of so many windows is among those that are kept once there are `newest` windows."""
    return not ordinal % (1 << max((newest - ordinal).bit_length() - 1, 0))
