"""The members of a sketch file's header that hold keys: `keys`, and in a request `survey`."""

import base64
from typing import Any

import numpy as np

from schatten_sketches.arrays import MAX_SUM, Array
from schatten_sketches.batch import Updates
from schatten_sketches.hashing import text_indices
from schatten_sketches.hashing.names import CUT, MAX_NAME, MIN_CUT, Names
from schatten_sketches.spec import Spec, whole_number
from schatten_sketches.state import State
from schatten_sketches.state.key_sample import NO_KEYS, Keys, KeySample
from schatten_sketches.state.survey import EVERY_HASH, Survey

SIDES = ("rows", "cols")


def encoded(column: Array, dtype: str) -> str:
    return base64.b64encode(column.astype(dtype).tobytes()).decode()


def decoded(text: str, dtype: str) -> Array:
    return np.frombuffer(base64.b64decode(text, validate=True), dtype)


def written(state: State) -> dict[str, Any]:
    """Return the header's `keys` member, or an empty dict if the state has no keys."""
    by_side = zip(SIDES, state.keys, strict=True)
    sides = {side: _written_side(keys[np.argsort(keys.indices)]) for side, keys in by_side if len(keys)}
    return {"keys": sides} if sides else {}


def read(header: Any, spec: Spec) -> KeySample:
    member = dict(header.get("keys", {}))
    rows, cols = (_side(member[side], spec, axis) if side in member else NO_KEYS for axis, side in enumerate(SIDES))
    return KeySample((Keys.union([rows]).copy(), Keys.union([cols]).copy()))  # a file may list a key twice


def written_survey(state: State) -> dict[str, Any]:
    """Return the `survey` member, with which the service can run detectors on a window that a client sketched."""
    if state.survey is None:
        return {}
    survey = state.survey.settled()
    pairs = survey.held
    sides = zip(SIDES, (pairs.rows, pairs.cols), pairs.names or (None, None), strict=True)
    member = {side: _written_side(Keys(indices, np.zeros(len(pairs)), names)) for side, indices, names in sides}
    numbers = {"values": encoded(pairs.deltas, "<f8"), "totals": encoded(survey.totals, "<f8")}
    return {"survey": member | numbers | {"bound": survey.bound}}


def read_survey(header: Any, spec: Spec) -> Survey | None:
    member = header.get("survey")
    if member is None:
        return None
    rows, cols = (_side(member[side], spec, axis) for axis, side in enumerate(SIDES))
    values, totals, survey = decoded(member["values"], "<f8"), decoded(member["totals"], "<f8"), Survey.zero(spec)
    if not (len(rows) == len(cols) == len(values) and (np.abs(np.r_[values, totals]) <= MAX_SUM).all()):
        raise ValueError("the survey needs a row, a col and a finite value for each pair")
    names = None if rows.names is None or cols.names is None else (rows.names, cols.names)
    pairs = Updates(rows.indices, cols.indices, values, names=names)
    bound = whole_number("bound", member["bound"], 0, EVERY_HASH)
    survey.merge(Survey(spec, np.abs(totals).reshape(survey.totals.shape), bound, pairs))
    return survey


def _written_side(keys: Keys) -> dict[str, str]:
    side = {"indices": encoded(keys.indices, "<i8"), "ranks": encoded(keys.ranks, "<f8")}
    if keys.names is None:
        return side
    names = keys.names.packed()
    return side | {"lengths": encoded(names.lengths, "<u2"), "names": encoded(names.utf8, "u1")}


def _side(member: Any, spec: Spec, axis: int) -> Keys:
    indices, ranks = decoded(member["indices"], "<i8"), decoded(member["ranks"], "<f8")
    if len(indices) != len(ranks) or not (ranks >= 0).all():
        raise ValueError("each key needs a rank of 0 or more")
    if len(indices) and not (indices.min() >= 0 and int(indices.max()) < spec.lengths[axis]):
        raise ValueError("a key lies outside the shape")
    if "names" not in member:
        return Keys(indices, ranks)
    lengths, utf8 = decoded(member["lengths"], "<u2"), decoded(member["names"], "u1")
    if spec.keys != "text" or len(lengths) != len(indices) or lengths.sum() != len(utf8) or (lengths > MAX_NAME).any():
        raise ValueError(f"names need text keys, and one length each of up to {MAX_NAME} bytes")
    names = Names.of(utf8, lengths)
    others = (text_indices(utf8, names.offsets) != indices) & (lengths > 0)
    if (lengths[others] < MIN_CUT).any() or not all(str(text).endswith(CUT) for text in names[others].texts()):
        raise ValueError("a name is not that of its key")
    return Keys(indices, ranks, names)
