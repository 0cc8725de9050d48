"""Lazy numba compilation: a loop is compiled only once there is enough work to justify loading numba.

Importing numba and reading its cache take most of a second and 100 MB. So it is imported at the first call that needs
it, and loops marked `brief` run as plain Python until they have processed `Loop.items_left` items in total.
"""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import numpy as np

from schatten_sketches import intrinsics


class Loop:
    """A lazily compiled function. Numba treats it as the compiled function, so one loop may call another."""

    items_left = 20_000
    """Items that brief loops may still process as Python, at a few microseconds each. Loading numba sets it to 0."""
    _compile_lock = threading.Lock()

    def __init__(self, function: Callable[..., Any], brief: bool, options: dict[str, Any]) -> None:
        self._function, self._brief, self._options = function, brief, options
        self._dispatcher: Any = None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is not None:
            return self._dispatcher(*arguments)
        if self._brief and Loop.items_left > 0:
            Loop.items_left -= max((len(one) for one in arguments if isinstance(one, np.ndarray)), default=0)
            if Loop.items_left > 0:
                with np.errstate(over="ignore"):
                    return _plain(self._function(*arguments))
        return self.dispatcher()(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_numba_type_", "targetoptions", "py_func"):
            raise AttributeError(name)
        return getattr(self.dispatcher(), name)

    def dispatcher(self) -> Any:
        with Loop._compile_lock:
            if self._dispatcher is None:
                from numba import njit

                intrinsics.register()
                Loop.items_left, self._dispatcher = 0, njit(**self._options)(self._function)
        return self._dispatcher


def _plain(result: Any) -> Any:
    """Convert numpy scalars to Python numbers, which is what the compiled function would return."""
    if isinstance(result, tuple):
        return tuple(map(_plain, result))
    return result.item() if isinstance(result, np.generic) else result


class _Inlined(Loop):
    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def compiled(*, brief: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Loop]:
    return partial(Loop, brief=brief, options={"cache": True, "nogil": True} | options)


def inlined(function: Callable[..., Any]) -> Loop:
    """Mark a function that numba inlines into other loops. It is never compiled on its own."""
    return _Inlined(function, False, {"inline": "always"})
