"""The limits on memory and disk. They refuse what is new, and never what was acknowledged."""

import asyncio

from schatten_service.matrices.matrix import MATRIX_OVERHEAD
from schatten_service.matrices.memory import Memory
from schatten_service.settings import Settings
from schatten_service.store.errors import use_store
from schatten_service.store.pages import Pages
from schatten_sketches.errors import InvalidInput, OutOfSpace
from schatten_sketches.spec import Spec
from schatten_sketches.state import ENTRY_BYTES, state_bytes


class Limits:
    def __init__(self, memory: Memory, pages: Pages, settings: Settings) -> None:
        self._memory, self._pages, self._settings = memory, pages, settings
        self.lacks_room_to_save = False
        """The last checkpoint found the disk full. More batches would take the room that the next one needs."""

    @property
    def _disk_is_full(self) -> bool:
        return self._pages.bytes > self._settings.max_disk

    @property
    def shortage(self) -> str | None:
        """Return why new batches are refused, or None if they are accepted."""
        if self._disk_is_full:
            return (
                f"the stored states have passed the limit of {self._settings.max_disk:,} bytes: delete a matrix, "
                "lower one's keep, or raise SCHATTEN_MAX_DISK"
            )
        if self.lacks_room_to_save:
            return "the store's disk is full: delete a matrix, lower one's keep, or free some space"
        return None

    async def require_for_batch(self) -> None:
        if self._memory.used > self._memory.limit:
            await asyncio.to_thread(self._memory.make_room)
        if self._disk_is_full and self._pages.has_garbage:
            await use_store(self._pages.collect)
        shortage = self.shortage
        if shortage:
            raise OutOfSpace(shortage)

    def require_for_entries(self, max_entries: int | None) -> None:
        if not max_entries:
            return
        size = ENTRY_BYTES * max_entries
        if self._memory.fixed + size > self._memory.limit:
            raise InvalidInput(
                f"{max_entries:,} entries would take {size:,} bytes, which with the list of matrices passes the limit "
                f"of {self._memory.limit:,}: lower max_entries, or raise SCHATTEN_MAX_MEMORY"
            )

    async def require_for_matrix(self, spec: Spec) -> None:
        """Raise unless there is room for a new matrix. It must fit in memory, though others may spill to disk."""
        size = state_bytes(spec)
        if size > self._settings.max_sketch:
            raise InvalidInput(
                f"this sketch would take {size:,} bytes, past the limit of {self._settings.max_sketch:,}: lower size"
            )
        if self._memory.fixed + MATRIX_OVERHEAD + size > self._memory.limit:
            raise OutOfSpace(
                f"this sketch and the list of matrices would pass the limit of {self._memory.limit:,} bytes: lower "
                "size, delete a matrix, or raise SCHATTEN_MAX_MEMORY"
            )
        await self.require_for_batch()
