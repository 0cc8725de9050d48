"""Which files in a data directory are the service's own. It deletes and overwrites no others.

A directory may be one that its user keeps other things in, even under `log/` and `pages/`.
"""

import re
from collections.abc import Collection
from pathlib import Path

from schatten_service.store.directory.disk import make_private

TOP_LEVEL = re.compile(r"catalog\.db(-\w+)?|format(\.tmp)?|lock|backup\.(lock|tmp)|log|pages|checkpoints|lost\+found")

SEGMENT = re.compile(r"[0-9]{12}\.log(\.tmp)?")
PAGE = re.compile(r"[1-9][0-9]*\.page(\.tmp)?")
FORMAT_1_SKETCH = re.compile(r"[1-9][0-9]*-[0-9]+\.sketch(\.tmp)?")


def prepare_directory(path: Path) -> None:
    """Create a data directory if need be, and keep other users out of it.

    If it holds other things too, its permissions are left alone, and only the parts that hold data are made private.
    """
    path.mkdir(0o700, parents=True, exist_ok=True)
    if all(TOP_LEVEL.fullmatch(entry.name) for entry in path.iterdir()):
        make_private(path)


def own_files(folder: Path, name: re.Pattern[str], besides: Collection[Path] = ()) -> list[Path]:
    """List the plain files in `folder` that are named as the service names them."""
    paths = sorted(path for path in folder.iterdir() if path not in besides) if folder.is_dir() else []
    return [path for path in paths if name.fullmatch(path.name) and path.is_file() and not path.is_symlink()]


def remove_leftovers(folder: Path, name: re.Pattern[str], in_use: Collection[Path]) -> None:
    """Remove the service's own files that are no longer in use."""
    for path in own_files(folder, name, in_use):
        path.unlink()


def is_start_of(path: Path, contents: bytes) -> bool:
    """Say whether a file may be what a crash left of writing `contents`. Bytes that were not synced may read as 0."""
    if not path.is_file() or path.stat().st_size > len(contents):
        return False
    return all(found in (0, written) for found, written in zip(path.read_bytes(), contents, strict=False))
