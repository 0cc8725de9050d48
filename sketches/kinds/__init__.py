"""The kinds of sketch: how each turns a batch into additions. Their estimators are in `sketches.estimators`."""

from collections.abc import Callable
from functools import lru_cache

from sketches.kinds.general import General
from sketches.kinds.protocol import Kind
from sketches.spec import Spec

_KINDS: dict[str, Callable[[Spec], Kind]] = {"general": General}


@lru_cache(maxsize=1024)
def kind_of(spec: Spec) -> Kind:
    return _KINDS[spec.kind](spec)
