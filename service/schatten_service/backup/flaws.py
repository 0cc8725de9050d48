"""Damage that has come to a copy since it was made. The next run mends it from the service."""

import os
from collections.abc import Set
from pathlib import Path
from typing import NamedTuple

from schatten_service.backup.copied_log import batches_in
from schatten_service.store.database import Database
from schatten_service.store.pages import Pages
from schatten_service.store.reserve import Reserve
from schatten_sketches.errors import Damaged


class Flaws(NamedTuple):
    pages: Set[int] = frozenset()
    in_rows_or_log: bool = False


def flaws_of(folder: Path, database: Database) -> Flaws:
    """Check a copy as a start would."""
    pages = Pages(folder / "pages", database, Reserve(folder))
    pages.check(database.named_pages())
    try:
        entries, numbers = database.load()
        for entry in entries:
            if entry.timeline:
                database.sums(entry)
        list(batches_in(folder, numbers))
    except Damaged:
        return Flaws(pages.damaged.keys(), True)
    return Flaws(pages.damaged.keys())


def sizes_in(folder: Path) -> dict[str, int]:
    """Return the size of each page and segment, which is quick enough to look at before every run."""
    return {file.name: file.stat().st_size for name in ("pages", "log") for file in os.scandir(folder / name)}
