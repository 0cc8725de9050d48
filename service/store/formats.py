"""The format of a data directory, and the way from an earlier one to the present one.

Format 1 kept a sketch file for each matrix in `checkpoints/`, and format 2 had no windows. Any pages are written first,
where an earlier release does not look. Then the marker shuts that release out, and one transaction upgrades the
database. A start that finds the database as it was does all this again.
"""

import logging
import shutil
from pathlib import Path

from service.store.database import Database, Entry
from service.store.disk import Damaged, write_atomically
from service.store.pages import Pages
from sketches import codec, file
from sketches.errors import Conflict, InvalidInput, SchattenError
from sketches.state import State

logger = logging.getLogger(__name__)

FORMAT = 3
_LINE = "schatten data directory, format {}\n"


def is_marked(path: Path) -> bool:
    """Whether this is a data directory already. One that this release cannot read is refused."""
    if not (marker := path / "format").exists():
        return False
    if (found := marker.read_text(errors="replace")) in map(_LINE.format, range(1, FORMAT + 1)):
        return True
    if found.startswith(_LINE[:-3]):
        raise SchattenError(f"{marker} says {found.strip()!r}, but this release reads up to format {FORMAT}: upgrade")
    raise Damaged(marker, "it does not name a format")


def migrate(path: Path, database: Database, pages: Pages) -> None:
    if database.format < FORMAT:
        entries, rows = [], []
        for entry in database.load()[0]:
            if entry.version and database.format == 1:
                state = _checkpoint(path, entry)
                rows.append(pages.stage(entry.id, codec.encode(state)))
                entry = entry._replace(updates=state.updates, page=entry.id)
            entries.append(entry)
        write_atomically(path / "format", [_LINE.format(FORMAT).encode()])
        database.upgrade(entries, rows)
        if entries:
            logger.info("moved %d matrices in %s to format %d", len(entries), path, FORMAT)
    if (path / "checkpoints").exists():
        shutil.rmtree(path / "checkpoints")


def _checkpoint(path: Path, entry: Entry) -> State:
    path /= f"checkpoints/{entry.id}-{entry.version}.sketch"
    try:
        state = file.from_bytes(path.read_bytes())
        entry.spec.require_equal(state.spec)
    except (InvalidInput, Conflict, FileNotFoundError) as error:
        raise Damaged(path, "it is missing" if isinstance(error, OSError) else error) from None
    return state
