"""The member `keys` of a sketch file's header."""

import base64
from typing import Any

import numpy as np

from sketches.arrays import Array, frozen
from sketches.hashing import text_indices
from sketches.hashing.names import CUT, MAX_NAME, Names
from sketches.spec import Spec
from sketches.state import State
from sketches.state.key_sample import NO_KEYS, Keys, KeySample

SIDES = ("rows", "cols")
LEAST_CUT = MAX_NAME - 3  # bytes of a name that was cut, since the cut falls between characters


def encoded(column: Array, dtype: str) -> str:
    return base64.b64encode(column.astype(dtype).tobytes()).decode()


def decoded(text: str, dtype: str) -> Array:
    return np.frombuffer(base64.b64decode(text, validate=True), dtype)


def written(state: State) -> dict[str, Any]:
    """Nothing, for a state that has no keys."""
    sides = {}
    for side, unordered in zip(SIDES, state.keys, strict=True):
        if len(keys := unordered[np.argsort(unordered.indices)]):
            sides[side] = {"indices": encoded(keys.indices, "<i8"), "ranks": encoded(keys.ranks, "<f8")}
            if keys.names is not None:
                sides[side] |= {"lengths": encoded(keys.names.lengths, "<u2"), "names": encoded(keys.names.utf8, "u1")}
    return {"keys": sides} if sides else {}


def read(header: Any, spec: Spec) -> KeySample:
    member = dict(header.get("keys", {}))
    rows, cols = (_side(member[side], spec, axis) if side in member else NO_KEYS for axis, side in enumerate(SIDES))
    return KeySample((rows, cols))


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
    others = (text_indices(frozen(utf8, np.uint8), frozen(names.offsets, np.int64)) != indices) & (lengths > 0)
    if (lengths[others] < LEAST_CUT).any() or not all(str(text).endswith(CUT) for text in names[others].texts()):
        raise ValueError("a name is not that of its key")
    return Keys(indices, ranks, names)
