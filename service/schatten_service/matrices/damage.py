"""Quarantines each matrix that needs a damaged page, so that the others can go on."""

import asyncio
from collections.abc import Collection

from schatten_service.matrices.matrix import Matrix
from schatten_service.store.pages import Pages
from schatten_sketches.errors import Damaged
from schatten_workers.dispatch.backlog import Backlog


def watch_for_damage(pages: Pages, matrices: Collection[Matrix], backlog: Backlog) -> None:
    """Quarantine the matrices with pages found damaged, at startup or later. `matrices` must be a live view."""

    def quarantine_holders(damaged: dict[int, Damaged]) -> None:
        for matrix in matrices if damaged else ():  # a copy may share a page with its original
            lost = matrix.pages() & damaged.keys()
            if lost:
                backlog.quarantine(matrix.ledger, damaged[min(lost)])
            runs = matrix.timeline.runs if matrix.timeline else {}
            for run, stored in runs.copy().items():
                if stored.handle.page and stored.handle.page.id in damaged:
                    runs.pop(run, None)  # it is summed again when it is needed

    quarantine_holders(pages.damaged)
    loop = asyncio.get_running_loop()
    pages.on_damage = lambda page, error: loop.call_soon_threadsafe(quarantine_holders, {page: error})
