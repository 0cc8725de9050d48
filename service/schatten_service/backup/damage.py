"""Finds damage that a copy has suffered since it was made. The next run repairs it from the service."""

import os
from collections.abc import Set
from pathlib import Path
from typing import NamedTuple

from schatten_service.backup.copied_log import batches_in
from schatten_service.store.directory.database import Database
from schatten_service.store.directory.page_files import damaged_pages
from schatten_sketches.errors import Damaged


class Damage(NamedTuple):
    page_ids: Set[int] = frozenset()
    """The ids of the damaged pages."""
    in_database_or_log: bool = False
    """Whether a row of the database or a record of the log is damaged."""


def find_damage(folder: Path, database: Database) -> Damage:
    """Return the damage in a copy, found by the checks that the service runs at startup."""
    pages = damaged_pages(database).keys()
    try:
        # The sums and the batches are read only to verify them: reading raises `Damaged` if a checksum fails.
        for entry in database.entries():
            if entry.timeline:
                database.sums(entry)
        list(batches_in(folder, database.log_extent()))
    except Damaged:
        return Damage(pages, in_database_or_log=True)
    return Damage(pages)


def sizes_in(folder: Path) -> dict[str, int]:
    """Return the size of each page and segment file, by name. This is cheap enough to check before every run."""
    return {file.name: file.stat().st_size for name in ("pages", "log") for file in os.scandir(folder / name)}
