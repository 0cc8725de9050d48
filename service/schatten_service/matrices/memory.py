"""One memory budget for states and for the estimators made from them. The least recently used are evicted first."""

import asyncio
import gc
import logging
import sys
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import numpy as np

from schatten_service.store.errors import failures_reported
from schatten_service.store.pages import AT_ONCE, Page, Pages
from schatten_sketches.encoding import codec
from schatten_sketches.errors import SchattenError
from schatten_sketches.spec import Spec
from schatten_sketches.state import STATE_OVERHEAD, State
from schatten_workers.dispatch.workspace import Workspace

logger = logging.getLogger(__name__)

SLACK = 1 / 16  # of the budget is freed beyond need, so that many small states are evicted in one write

Value = TypeVar("Value")


class Held(Generic[Value]):
    """A value that `Memory` may evict, by setting it to None."""

    __slots__ = ("__weakref__", "value")

    def __init__(self, value: Value | None) -> None:
        self.value = value


class Paged(Held[State]):
    """A state that never changes. It is in memory, on disk or both; or in neither, if nothing was ever added."""

    __slots__ = ("page", "spec", "updates")

    def __init__(self, spec: Spec, updates: int = 0, page: Page | None = None) -> None:
        super().__init__(None)
        self.spec, self.updates, self.page = spec, updates, page


class Memory:
    """An LRU cache that spills states to disk. It is thread-safe, and all but `touch` may wait for the disk."""

    def __init__(self, workspace: Workspace, pages: Pages) -> None:
        """It has what the work in progress leaves of the workspace's limit."""
        self.limit, self.workspace, self._pages = workspace.limit, workspace, pages
        workspace.make_room = lambda: asyncio.to_thread(self._make_what_room_it_can)
        self.fixed = 0
        """Bytes that cannot be evicted: the overhead of each matrix and window."""
        self._sizes = OrderedDict[weakref.ref[Held[Any]], int]()  # least recently used first
        self._gone = deque[weakref.ref[Held[Any]]]()  # the garbage collector appends at any time, without a lock
        self._held = 0
        self._counting, self._writing = threading.Lock(), threading.RLock()

    @property
    def used(self) -> int:
        with self._counting:
            while self._gone:
                self._held -= self._sizes.pop(self._gone.popleft(), 0)
            return self.fixed + self._held + self.workspace.taken

    def page(self, state: State) -> Paged:
        paged = Paged(state.spec, state.updates)
        paged.value = state
        self._count(paged, state.nbytes + STATE_OVERHEAD)
        return paged

    def read(self, paged: Paged) -> State:
        """Return a state, loading it from disk if it was evicted. The caller must not change it."""
        state = paged.value
        if state is not None:
            self.touch(paged)
        elif paged.page is None:
            state = State.zero(paged.spec)
        else:
            with failures_reported():
                paged.value = state = codec.decode_state(self._pages.read(paged.page), paged.spec)
            self._count(paged, state.nbytes + STATE_OVERHEAD)
        return state

    def save(self, states: Iterable[Paged]) -> None:
        """Write to disk each of these states that has no page yet."""
        wanted = [paged for paged in states if paged.page is None]
        for start in range(0, len(wanted), AT_ONCE):
            with self._writing, failures_reported():
                some = wanted[start : start + AT_ONCE]
                unsaved = {paged: paged.value for paged in some if paged.page is None and paged.value is not None}
                if unsaved:
                    pages = self._pages.write(map(codec.encode, unsaved.values()))
                    for paged, page in zip(unsaved, pages, strict=True):
                        paged.page = page

    def cache(self, held: Held[Value], value: Value) -> None:
        """Cache a value that can be recomputed. Call this again when the value has grown."""
        held.value = value
        self._count(held, footprint(value))

    def touch(self, held: Held[Any]) -> None:
        with self._counting:
            name = weakref.ref(held)
            if name in self._sizes:
                self._sizes.move_to_end(name)

    def make_room(self) -> None:
        with self._writing:
            excess = self.used - self.limit
            if excess > 0:
                leaving = self._oldest(excess + int(SLACK * self.limit))
                self._release(held for held in leaving if not isinstance(held, Paged) or held.page)
                self.save(held for held in leaving if isinstance(held, Paged))
                self._release(leaving)

    def _count(self, held: Held[Any], size: int) -> None:
        with self._counting:
            name = weakref.ref(held, self._gone.append)
            self._held += size - self._sizes.pop(name, 0)
            self._sizes[name] = size
        self._make_what_room_it_can()

    def _make_what_room_it_can(self) -> None:
        if self.used > self.limit:
            try:
                self.make_room()
            except SchattenError as error:  # what was acknowledged must be held. New batches are refused meanwhile
                logger.error("states stay in memory, past its limit: %s", error)

    def _oldest(self, size: int) -> list[Held[Any]]:
        found = []
        with self._counting:
            for name, its_size in self._sizes.items():
                if size <= 0:
                    break
                size -= its_size
                found.append(name())
        return [held for held in found if held is not None]

    def _release(self, leaving: Iterable[Held[Any]]) -> None:
        with self._counting:
            for held in leaving:
                held.value = None
                self._held -= self._sizes.pop(weakref.ref(held), 0)


def footprint(root: object) -> int:
    """Return the bytes of an object and of all the data that it refers to."""
    seen, stack, total = set[int](), [root], 0
    while stack:
        item = stack.pop()
        if id(item) in seen or isinstance(item, type | ModuleType):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)
        if isinstance(item, np.ndarray):
            if isinstance(item.base, np.ndarray):
                stack.append(item.base)
            elif not item.flags.owndata:
                total += item.nbytes
        else:
            stack += (item.__closure__ or ()) if isinstance(item, FunctionType) else gc.get_referents(item)
    return total
