"""Finds damage that a copy has suffered since it was made. The next run repairs it from the service."""

import os
from collections.abc import Set
from pathlib import Path
from typing import NamedTuple

from schatten_service.backup.copied_log import batches_in
from schatten_service.store.database import Database
from schatten_service.store.pages import Pages
from schatten_service.store.reserve import Reserve
from schatten_sketches.errors import Damaged


class Damage(NamedTuple):
    pages: Set[int] = frozenset()
    in_rows_or_log: bool = False


def find_damage(folder: Path, database: Database) -> Damage:
    """Return the damage in a copy, found by the checks that the service runs at startup."""
    pages = Pages(folder / "pages", database, Reserve(folder))
    pages.check(database.named_pages())
    try:
        entries, numbers = database.load()
        for entry in entries:
            if entry.timeline:
                database.sums(entry)
        list(batches_in(folder, numbers))
    except Damaged:
        return Damage(pages.damaged.keys(), True)
    return Damage(pages.damaged.keys())


def sizes_in(folder: Path) -> dict[str, int]:
    """Return the size of each page and segment file, by name. This is cheap enough to check before every run."""
    return {file.name: file.stat().st_size for name in ("pages", "log") for file in os.scandir(folder / name)}
