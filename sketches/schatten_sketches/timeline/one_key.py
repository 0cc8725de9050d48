"""The entries of one row or col, and its history by window. A reply says when a sketch has made it incomplete."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.hashing import indices_of_texts
from schatten_sketches.spec import Spec
from schatten_sketches.state import LOCAL_LIMIT, State
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.times import written

SIDES = ("row", "col")

INCOMPLETE_NOTE = (
    "a sketch has forgotten some of this, so entries may be missing and values incomplete: name a row or a col, "
    "choose a shorter range, or raise max_entries for the windows to come"
)


class Selection(NamedTuple):
    """The entries of one row, of one col, of both or of the whole matrix, by their indices."""

    row: int | None = None
    col: int | None = None

    @classmethod
    def of(cls, spec: Spec, row: object, col: object) -> "Selection":
        if spec.traits.takes_rows:
            raise InvalidInput(f'kind "{spec.kind}" keeps the products of its rows, and has no entries or keys')
        return cls(*(None if key is None else _index(spec, axis, str(key)) for axis, key in enumerate((row, col))))

    def among(self, entries: Updates) -> Updates:
        for wanted, side in ((self.row, "rows"), (self.col, "cols")):
            entries = entries if wanted is None else entries[getattr(entries, side).astype(np.int64) == wanted]
        return entries


def _index(spec: Spec, axis: int, key: str) -> int:
    if spec.keys == "text":
        return int(indices_of_texts([key])[0])
    if not (key.isascii() and key.isdigit() and len(key) < 20 and int(key) < spec.lengths[axis]):
        raise InvalidInput(f"{SIDES[axis]} must be an index from 0 to {spec.lengths[axis] - 1:,}, not {shown(key)}")
    return int(key)


def _known(state: State) -> tuple[Updates, bool]:
    """Return the entries that a state still knows, each with its true value, and whether those are all."""
    entries = state.known_entries
    if entries is not None:
        return entries, True
    pairs = state.survey.settled().held if state.survey else Updates.join([])
    return Updates(pairs.rows, pairs.cols, pairs.deltas)[pairs.deltas != 0], False


def entries_of(state: State, selection: Selection, limit: int, whole: bool = True) -> dict[str, Any]:
    """List the largest entries of a sum. Pass `whole=False` if the state itself lacks some of its entries."""
    entries, has_all = _known(state)
    entries = selection.among(entries)
    sizes = np.abs(entries.deltas, dtype=float)
    if len(sizes) > limit:
        entries = entries[sizes >= np.partition(sizes, -limit)[-limit]]
    entries = entries[np.lexsort((entries.cols, entries.rows, -np.abs(entries.deltas, dtype=float)))[:limit]]
    rows, cols = state.keys_of(0, entries.rows), state.keys_of(1, entries.cols)
    listed = zip(rows, cols, entries.deltas.astype(float).tolist(), strict=True)
    return {
        "entries": [{"row": row, "col": col, "value": value} for row, col, value in listed],
        "whole": whole and has_all and None not in rows + cols,
        "count": len(sizes) if whole and has_all else None,
    }


def noted(listed: dict[str, Any]) -> dict[str, Any]:
    """Add to a list of entries the reason why it is not whole, if it is not."""
    return listed if listed["whole"] else listed | {"note": INCOMPLETE_NOTE}


def gathered(timeline: Timeline[Any], numbers: Iterable[int], selection: Selection) -> Steps[tuple[State, bool]]:
    """Add up the selected entries window by window, since windows may have entries where their sum is a sketch.

    Return their sum, and whether every window still had all of them.
    """
    spec = Spec(keys=timeline.spec.keys, size=8)  # not symmetric: the windows hold both triangles already
    total, whole = State.zero(spec, LOCAL_LIMIT), True
    for number in numbers:
        window = timeline.window(number)
        entries, has_all = _known(window)
        entries = selection.among(entries)
        if len(entries) + len(total.form) > LOCAL_LIMIT:
            return total, False
        total.absorb(window.named(entries))
        whole &= has_all
        yield
    return total.at_rest(), whole


def history_of(timeline: Timeline[Any], numbers: Iterable[int], selection: Selection) -> Steps[list[dict[str, Any]]]:
    """List the windows in which one key has entries, and the sketches in which it may have."""
    found = []
    for number in numbers:
        window = timeline.window(number)
        entries, whole = _known(window)
        own, start = selection.among(entries), {"start": written(number * timeline.windowing.seconds)}
        if not whole:
            bounds = _bounds(window, selection, len(own))
            if bounds["most"]:
                found.append(start | {"total": None, "partners": None, "whole": False} | bounds)
        elif len(own):
            found.append(start | {"total": math.fsum(own.deltas.tolist()), "partners": len(own), "whole": True})
        yield
    return found


def _bounds(window: State, selection: Selection, sampled: int) -> dict[str, Any]:
    """Return what a sketch can still say of a key: a bound on its total, and an estimate of its partners."""
    if window.survey is None:
        return {"most": window.mass, "partners_about": None}
    survey, axis = window.survey.settled(), int(selection.row is None)
    most = float(survey.total_upper_bounds(axis, np.array([selection[axis]]))[0])
    return {"most": most, "partners_about": round(sampled * 2**64 / (survey.bound + 1)) if sampled else None}
