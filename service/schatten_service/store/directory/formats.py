"""The format of a data directory, and the migration from earlier formats.

Format 1 kept a sketch file for each matrix in `checkpoints/`, format 2 had no windows, format 3 no settings or
findings, format 4 no rounding errors by cell, and format 5 no incidents. Any pages are written first, where an earlier
release does not look. Then the marker shuts that release out, and one transaction upgrades the database. A start that
finds the database as it was does all this again.
"""

import logging
import time
from contextlib import suppress
from pathlib import Path

from schatten_service.store.directory.database import Database, is_unused
from schatten_service.store.directory.disk import write_atomically
from schatten_service.store.directory.locks import COPIER
from schatten_service.store.directory.ownership import (
    FORMAT_1_SKETCH,
    PAGE,
    SEGMENT,
    is_start_of,
    own_files,
    remove_leftovers,
)
from schatten_service.store.directory.page_files import PageFiles
from schatten_service.store.directory.segment import EMPTY_SEGMENT
from schatten_service.store.errors import damaged
from schatten_service.store.metadata import Metadata
from schatten_service.store.pages import staged
from schatten_service.store.rows import Entry
from schatten_sketches.encoding import codec, file
from schatten_sketches.errors import Conflict, InvalidInput, SchattenError
from schatten_sketches.state import State

logger = logging.getLogger(__name__)

FORMAT = 6
_LINE = "schatten data directory, format {}\n"


def is_marked(path: Path) -> bool:
    """Say whether this is a data directory already. One that this release cannot read is refused."""
    marker = path / "format"
    if not marker.exists():
        return False
    found = marker.read_text(errors="replace")
    if found in map(_LINE.format, range(1, FORMAT + 1)):
        return True
    if found.startswith(_LINE[:-3]):
        raise SchattenError(f"{marker} says {found.strip()!r}, but this release reads up to format {FORMAT}: upgrade")
    raise damaged(marker, "it does not name a format")


def mark(path: Path) -> None:
    write_atomically(path / "format", [_LINE.format(FORMAT).encode()])


def require_unused(path: Path) -> None:
    """Refuse an unmarked directory in which a first start would delete or overwrite anything but its own leftovers."""
    if (path / COPIER).exists():
        raise SchattenError(f"{path} is a backup whose first copy was never finished: run `schatten backup` again")
    files = own_files(path / "log", SEGMENT) + own_files(path / "pages", PAGE)
    in_the_way = [file for file in files if file.parent.name == "pages" or not is_start_of(file, EMPTY_SEGMENT)]
    if not is_unused(path / "catalog.db"):
        in_the_way += [file for file in (path / "catalog.db", path / "catalog.db-journal") if file.exists()]
    marker = path / "format.tmp"
    if marker.exists() and not any(is_start_of(marker, _LINE.format(n).encode()) for n in range(1, FORMAT + 1)):
        in_the_way.append(marker)
    if in_the_way:
        raise SchattenError(
            f"{path / 'format'} is missing, but {in_the_way[0]} is there already. If this was a data directory, "
            "restore it from a backup. If not, choose another --data-dir"
        )


def migrate(path: Path, database: Database) -> None:
    if database.format < FORMAT:
        entries, rows = [], []
        for entry in database.entries():
            if entry.version and database.format == 1:
                state = _checkpoint(path, entry)
                rows.append(staged(entry.id, codec.encode(state), PageFiles(path / "pages")))
                entry = entry._replace(updates=state.updates, page=entry.id)
            if database.format < 4:  # the time of its last update was not stored, so a silence is counted from now
                entry = entry._replace(metadata=Metadata(updated=time.time() if entry.version else None).to_json())
            entries.append(entry)
        if entries and database.format == 1:
            remove_leftovers(path / "checkpoints", FORMAT_1_SKETCH, {_checkpoint_path(path, one) for one in entries})
        mark(path)
        database.upgrade(entries, rows)
        if entries:
            logger.info("moved %d matrices in %s to format %d", len(entries), path, FORMAT)
    if (path / "checkpoints").is_dir():
        _remove_checkpoints(path, database)


def _remove_checkpoints(path: Path, database: Database) -> None:
    """Remove the sketch files of format 1, which are now pages, and their folder if that empties it."""
    named = {_checkpoint_path(path, entry) for entry in database.entries()}
    found = named.intersection(own_files(path / "checkpoints", FORMAT_1_SKETCH))
    moved = [sketch for sketch in found if file.is_sketch(sketch.read_bytes())]
    if moved:
        for sketch in moved:
            sketch.unlink()
        with suppress(OSError):
            (path / "checkpoints").rmdir()


def _checkpoint_path(path: Path, entry: Entry) -> Path:
    return path / "checkpoints" / f"{entry.id}-{entry.version}.sketch"


def _checkpoint(path: Path, entry: Entry) -> State:
    path = _checkpoint_path(path, entry)
    try:
        state = file.from_bytes(path.read_bytes())
        entry.spec.require_equal(state.spec)
    except (InvalidInput, Conflict, FileNotFoundError) as error:
        raise damaged(path, "it is missing" if isinstance(error, OSError) else error) from None
    return state
