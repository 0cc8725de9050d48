"""The entries of one row or col, and its history by window. A reply says when a sketch has made it incomplete."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.hashing import indices_of_texts
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.patterns import is_glob, is_index
from schatten_sketches.patterns.matching import Candidates, is_literal
from schatten_sketches.spec import SIDES, Spec
from schatten_sketches.state import LOCAL_LIMIT, State
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.times import written

INCOMPLETE_NOTE = (
    "a sketch has forgotten some of this, so entries may be missing and values incomplete: name a row or a col, "
    "choose a shorter range, or raise max_entries for the windows to come"
)


class Selection(NamedTuple):
    """The entries of a row, of a col, of both or of the whole matrix.

    Each is given as a key, or as any pattern of an ignore rule. One that is a key of the entries is only that key.
    """

    row: str | None = None
    col: str | None = None

    @classmethod
    def of(cls, spec: Spec, row: object, col: object) -> "Selection":
        if spec.traits.takes_rows:
            raise InvalidInput(f'kind "{spec.kind}" keeps the products of its rows, and has no entries or keys')
        return cls(*(None if key is None else _checked(spec, axis, str(key)) for axis, key in enumerate((row, col))))

    def among(self, state: State, entries: Updates, literally: bool = False) -> tuple[Updates, bool]:
        """Return the entries that match, and whether that could be told of every key."""
        is_sure = True
        for axis, key in enumerate(self):
            if key is not None:
                indices = (entries.rows, entries.cols)[axis].astype(np.int64)
                matches = indices == _index(state.spec, key)
                if not ((literally and matches.any()) or is_literal(key)):
                    firsts, numbers = distinct(indices)
                    keys = Candidates(indices[firsts], state.namer(axis))
                    matches, is_sure = keys.matching([key])[numbers], is_sure and keys.are_all_named
                entries = entries[matches]
        return entries, is_sure


def _checked(spec: Spec, axis: int, key: str) -> str:
    key = key.encode(errors="replace").decode()
    is_glob_of_digits = is_glob(key) and re.fullmatch("[0-9*?]{1,40}", key)
    if not (spec.keys == "text" or is_index(key, spec.lengths[axis]) or is_glob_of_digits):
        raise InvalidInput(f"{SIDES[axis]} must be an index from 0 to {spec.lengths[axis] - 1:,}, not {shown(key)}")
    return key


def _index(spec: Spec, key: str) -> int:
    """Return the index of a key, taken literally. A glob of integers has none, and gives −1."""
    return int(indices_of_texts([key])[0]) if spec.keys == "text" else -1 if is_glob(key) else int(key)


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
    entries, is_sure = selection.among(state, entries, literally=True)
    whole = whole and has_all and is_sure
    sizes = np.abs(entries.deltas, dtype=float)
    if len(sizes) > limit:
        entries = entries[sizes >= np.partition(sizes, -limit)[-limit]]
    entries = entries[np.lexsort((entries.cols, entries.rows, -np.abs(entries.deltas, dtype=float)))[:limit]]
    rows, cols = state.keys_of(0, entries.rows), state.keys_of(1, entries.cols)
    listed = zip(rows, cols, entries.deltas.astype(float).tolist(), strict=True)
    return {
        "entries": [{"row": row, "col": col, "value": value} for row, col, value in listed],
        "whole": whole and None not in rows + cols,
        "count": len(sizes) if whole else None,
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
        entries, is_sure = selection.among(window, entries)
        if len(entries) + len(total.form) > LOCAL_LIMIT:
            return total, False
        total.absorb(window.named(entries))
        whole &= has_all and is_sure
        yield
    return total.at_rest(), whole


def history_of(timeline: Timeline[Any], numbers: Iterable[int], selection: Selection) -> Steps[list[dict[str, Any]]]:
    """List the windows in which a key or a pattern has entries, and the sketches in which it may have."""
    axis = int(selection.row is None)
    key = str(selection[axis])
    index, is_key = _index(timeline.spec, key), is_literal(key)
    of_key, of_pattern = list[dict[str, Any]](), list[dict[str, Any]]()
    for number in numbers:
        window, start = timeline.window(number), {"start": written(number * timeline.windowing.seconds)}
        entries, whole = _known(window)
        own = entries[(entries.rows, entries.cols)[axis].astype(np.int64) == index]
        of_key += [start | line for line in _lines(window, own, axis, whole, index)]
        is_key |= len(own) > 0
        if not is_key:
            matched, is_sure = selection.among(window, entries)
            of_pattern += [start | line for line in _lines(window, matched, axis, whole and is_sure, None)]
        yield
    return of_key if is_key else of_pattern


def _lines(window: State, own: Updates, axis: int, whole: bool, index: int | None) -> list[dict[str, Any]]:
    """Return a window's line of a history, if it has one. A sketch gives a bound and an estimate."""
    partners = len(np.unique((own.cols, own.rows)[axis]))
    if whole:
        return [{"total": math.fsum(own.deltas.tolist()), "partners": partners, "whole": True}] * (partners > 0)
    most, about = window.mass, None
    if window.survey and index is not None:
        survey = window.survey.settled()
        most = float(survey.total_upper_bounds(axis, np.array([index]))[0])
        about = round(partners * 2**64 / (survey.bound + 1)) or None
    return [{"total": None, "partners": None, "whole": False, "most": most, "partners_about": about}] * (most > 0)
