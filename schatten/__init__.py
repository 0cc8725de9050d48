"""Schatten norms, rank and Ky Fan norms of streaming matrices, each with an honest interval.

The names in `__all__` are the public interface. Each is loaded on first use, so that importing this package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.errors import (
    Conflict,
    Forbidden,
    InvalidInput,
    NotFound,
    OutOfSpace,
    SchattenError,
    TooLarge,
    Unanswerable,
    Unauthorized,
    Unavailable,
)

if TYPE_CHECKING:
    from schatten._client import Client, RemoteMatrix
    from schatten._local.bulk import sketch_partitions
    from schatten._local.passes import multi_pass, row_order
    from schatten._local.scan import scan
    from schatten._sketch import Sketch

__version__ = "0.2.0"

_MODULE_OF = {
    "Sketch": "_sketch",
    "Client": "_client",
    "RemoteMatrix": "_client",
    "sketch_partitions": "_local.bulk",
    "multi_pass": "_local.passes",
    "row_order": "_local.passes",
    "scan": "_local.scan",
}

__all__ = [
    "Answer",
    "Client",
    "Conflict",
    "Forbidden",
    "InvalidInput",
    "NotFound",
    "OutOfSpace",
    "RemoteMatrix",
    "SchattenError",
    "SingularVector",
    "Sketch",
    "TooLarge",
    "Unanswerable",
    "Unauthorized",
    "Unavailable",
    "multi_pass",
    "row_order",
    "scan",
    "sketch_partitions",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'schatten' has no attribute {name!r}")
    return getattr(import_module(f"schatten.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
