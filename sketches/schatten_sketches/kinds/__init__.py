"""The kinds of sketch: how each turns a batch into additions. Their estimators are in `estimators`."""

from collections.abc import Callable
from functools import lru_cache

from schatten_sketches.batch import Rows
from schatten_sketches.errors import InvalidInput
from schatten_sketches.kinds.general import General
from schatten_sketches.kinds.protocol import Kind
from schatten_sketches.kinds.psd import Psd
from schatten_sketches.kinds.rows import Gram
from schatten_sketches.kinds.sparse import Sparse
from schatten_sketches.spec import Spec

_KINDS: dict[str, Callable[[Spec], Kind]] = {"general": General, "psd": Psd, "sparse": Sparse, "rows": Gram}


@lru_cache(maxsize=1024)
def kind_of(spec: Spec) -> Kind:
    return _KINDS[spec.kind](spec)


def require_takes(spec: Spec, batch: type) -> None:
    if spec.traits.takes_rows != (batch is Rows):
        if batch is Rows:
            raise InvalidInput(f'kind "{spec.kind}" takes updates; whole rows need a matrix of kind "rows"')
        raise InvalidInput('kind "rows" takes whole rows, at …/rows or by append_rows; kind "general" takes updates')
