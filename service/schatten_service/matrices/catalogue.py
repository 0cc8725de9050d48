"""The matrices by name: creating, changing, copying and deleting them."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from schatten_service.matrices.idempotency import IdempotencyKey, IdempotencyKeys
from schatten_service.matrices.limits import Limits
from schatten_service.matrices.matrix import Matrix
from schatten_service.matrices.memory import Memory, Paged
from schatten_service.matrices.settings import StoredSettings, require_valid_expressions
from schatten_service.store.errors import use_store
from schatten_service.store.metadata import SCHEMA, Metadata
from schatten_service.store.rows import Entry, Receipt
from schatten_service.store.store import Saved, Store
from schatten_sketches.errors import Conflict, InvalidInput, NotFound, SchattenError
from schatten_sketches.estimators.gram import require_comparable, whole_width
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.times import written_duration
from schatten_sketches.timeline.windows import DEFAULT_KEEP, Windowing, whole_keep
from schatten_workers.dispatch.pool import Pool

logger = logging.getLogger(__name__)

CATCH_UP_TIMEOUT = 15.0  # seconds that `catch_up` waits for the workers by default


class Catalogue:
    def __init__(self, store: Store, memory: Memory, limits: Limits, pool: Pool, keys: IdempotencyKeys) -> None:
        self._store, self._memory, self._limits, self._pool, self._keys = store, memory, limits, pool, keys
        self.matrices: dict[str, Matrix] = {}
        self.windowed: set[Matrix] = set()
        self.changing = asyncio.Lock()
        """Held by whatever changes the store's list of matrices."""
        for entry in store.entries.values():
            self._register(entry, Paged(entry.spec, entry.updates, store.saved[entry.id].page))

    def __getitem__(self, name: str) -> Matrix:
        """Return a matrix, or raise if it is missing or quarantined."""
        matrix = self.find(name)
        matrix.ledger.require_open()
        return matrix

    def find(self, name: str) -> Matrix:
        """Return a matrix, even one that is quarantined."""
        if name not in self.matrices:
            raise NotFound(f"there is no matrix named {name[:128]!r}: create it with PUT /v1/matrices/{{name}}")
        return self.matrices[name]

    async def create(
        self,
        name: str,
        spec: Spec,
        window: int | None = None,
        keep: int | None = None,
        settings: Mapping[str, Any] = MappingProxyType({}),
    ) -> tuple[Matrix, bool]:
        """Return the matrix, and whether it is new.

        For one that exists, `window` may be left out, and `keep` and the settings that are given may change.
        """
        await require_valid_expressions(settings.get("reading"))
        if (keep or "max_entries" in settings) and name in self.matrices:
            await self.catch_up(self.matrices[name])
        async with self.changing:
            existing = self.matrices.get(name)
            if existing:
                existing.ledger.require_open()
                _require_same_spec_and_window(existing, spec, window)
                await self._change(existing, settings, keep)
                return existing, False
            if keep and not window:
                raise InvalidInput("keep counts windows: give window too")
            chosen = StoredSettings().changed(settings, spec)
            self._limits.require_for_entries(chosen.max_entries)
            self._require_valid_reference(chosen.reference, name, spec, bool(window))
            windowing, metadata = Windowing.of(window, keep) if window else None, Metadata(settings=chosen.to_dict())
            return await self._add(name, Paged(spec), metadata, {}, windowing), True

    async def change(self, name: str, changes: Mapping[str, Any]) -> Matrix:
        """Change the settings that are named, and `keep`. None restores a default."""
        matrix, settings, keep = self[name], dict(changes), None
        await require_valid_expressions(settings.get("reading"))
        if "keep" in settings:
            given = settings.pop("keep")
            keep = whole_keep(given) if given is not None else DEFAULT_KEEP if matrix.timeline else None
        if keep or "max_entries" in settings:  # so a lower keep frees all it can, and no shard has the old limit
            await self.catch_up(matrix)
        async with self.changing:
            matrix.ledger.require_open()
            await self._change(matrix, settings, keep, forget="reading" in changes)
        return matrix

    async def _change(self, matrix: Matrix, changes: Mapping[str, Any], keep: int | None, forget: bool = False) -> None:
        """Store and apply new settings and `keep`.

        The matrix's schema is cleared if `reading` changes, or if `forget` is set.
        """
        settings = matrix.settings.changed(changes, matrix.spec)
        forget = forget or settings.reading != matrix.settings.reading
        if keep and keep == matrix.require_windows("keep").keep:
            keep = None
        forgotten = {SCHEMA + key for key in matrix.metadata.named(SCHEMA)} if forget else set()
        if settings == matrix.settings and not keep and not forgotten:
            return
        if settings.max_entries != matrix.settings.max_entries:
            self._limits.require_for_entries(settings.max_entries)
        if settings.reference != matrix.settings.reference:
            self._require_valid_reference(settings.reference, matrix.name, matrix.spec, bool(matrix.timeline))
        horizon = matrix.timeline.trimmed(keep, time.time()).horizon if matrix.timeline and keep else Horizon()
        metadata = replace(matrix.metadata, settings=settings.to_dict(), values=matrix.metadata.without(forgotten))
        await use_store(self._store.alter, matrix.id, metadata.to_json(), keep, horizon)
        matrix.metadata.values = matrix.metadata.without(forgotten)
        await matrix.adopt(settings, keep)  # this cannot fail, so an error means that nothing was changed

    def _require_valid_reference(self, reference: str | None, name: str, spec: Spec, has_windows: bool) -> None:
        if reference is None:
            return
        whole_width(spec, "a reference")
        if not has_windows:
            raise InvalidInput(f"a reference is the normal for windows, and {name} has none")
        if reference == name or reference not in self.matrices:
            raise InvalidInput(f"reference must name another matrix that exists, such as a copy, and not {reference}")
        require_comparable(spec, self[reference].spec, "a reference")

    async def catch_up(self, matrix: Matrix, seconds: float = CATCH_UP_TIMEOUT) -> None:
        """Drain and trim a matrix, to update its sums and `since`. Give up silently on an error or after `seconds`."""
        if self._pool.connections:
            with suppress(SchattenError, TimeoutError):
                async with asyncio.timeout(seconds), self._pool.drained(matrix.ledger):
                    await matrix.trim()

    async def copy(self, name: str, original: str, key: IdempotencyKey | None = None) -> tuple[Matrix, bool]:
        """Return the copy, and whether an earlier request with this key made it.

        The two share a state until one changes.
        """
        source = self[original]
        async with self._pool.drained(source.ledger) as version:
            total = source.total
        async with self.changing:
            existing = self.matrices.get(name)
            if existing:
                if key and await self._keys.earlier(existing.id, key):
                    return existing, True
                raise Conflict(f"{name} exists, and a copy needs a new name: delete it, or choose another")
            receipts = {key.text: Receipt(key.digest, 0, version, self._keys.now)} if key else {}
            metadata = Metadata(version, settings=replace(source.settings, reference=None).to_dict())
            return await self._add(name, total, metadata, receipts), False

    async def delete(self, name: str) -> None:
        async with self.changing:
            matrix = self.find(name)
            self._require_unreferenced(matrix)
            await use_store(self._store.remove, matrix.id)
            self._forget(matrix)

    async def replace(self, name: str, successor_name: str) -> None:
        """Delete a matrix and give its name to another. Both happen, or neither."""
        async with self.changing:
            matrix, successor = self.find(name), self[successor_name]
            if successor is matrix:
                raise InvalidInput(f"{name} cannot replace itself")
            self._require_unreferenced(matrix)
            self._require_unreferenced(successor)
            await use_store(self._store.replace, matrix.id, successor.id)
            self._forget(matrix)
            self.matrices[name] = self.matrices.pop(successor_name)
            successor.name = successor.ledger.name = name
            logger.info("renamed %s to %s", successor_name, name)

    def _require_unreferenced(self, matrix: Matrix) -> None:
        users = [other for other in self.windowed if other.reference is matrix]
        if users and not matrix.error:
            raise Conflict(f"{matrix.name} is the reference of {users[0].name}: change that setting first")

    def _forget(self, matrix: Matrix) -> None:
        del self.matrices[matrix.name]
        self.windowed.discard(matrix)
        self._pool.backlog.close(matrix.ledger, NotFound(f"the matrix {matrix.name} was deleted"))
        matrix.release()
        logger.info("deleted %s", matrix.name)

    async def _add(
        self,
        name: str,
        total: Paged,
        metadata: Metadata,
        receipts: dict[bytes, Receipt],
        windowing: Windowing | None = None,
    ) -> Matrix:
        def store() -> Entry:
            self._memory.save([total])
            saved = Saved(metadata.version, total.updates, total.page, metadata=metadata.to_json())
            return self._store.add(name, total.spec, windowing, saved, receipts)

        await self._limits.require_for_matrix(total.spec)
        matrix = self._register(await use_store(store), total)
        logger.info("created %s", name)
        return matrix

    def _register(self, entry: Entry, total: Paged) -> Matrix:
        self.matrices[entry.name] = matrix = Matrix(
            entry, total, self._store.saved[entry.id], self._memory, self.matrices
        )
        if matrix.timeline:
            self.windowed.add(matrix)
        return matrix


def _require_same_spec_and_window(matrix: Matrix, spec: Spec, window: int | None) -> None:
    try:
        matrix.spec.require_equal(spec)
        own = matrix.windowing and matrix.windowing.seconds
        if window and window != own:
            raise Conflict(f"its window is {written_duration(own) if own else 'none'}, not {written_duration(window)}")
    except Conflict as error:
        raise Conflict(f"{matrix.name} exists, and {error}: delete it, or choose another name") from None
