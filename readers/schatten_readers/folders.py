"""Data sets as Spark, Hive and Dask write them: the files that a name stands for, and their partition columns."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import dropwhile
from pathlib import Path
from urllib.parse import unquote

from schatten_readers.options import Partition
from schatten_readers.sniff.names import role_of
from schatten_sketches.errors import InvalidInput, printable

_BOOKKEEPING = re.compile(
    r"_(SUCCESS|(common_)?metadata|(started|committed)_\w+|temporary|delta_log|spark_metadata)|\..+\.crc"
)
_TABLE_FORMATS = {
    "a Delta Lake": ("_delta_log", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    "an Iceberg": ("metadata/*.metadata.json*", "pyiceberg's table.scan().to_arrow()"),
    "a Hudi": (".hoodie", "a snapshot query of Hudi's"),
}
"""For each, what marks its root folder, and how to get its present rows."""
_TABLE_SUFFIXES = (".parquet", ".orc", ".avro")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def files_named(names: Iterable[str | os.PathLike[str]]) -> Iterator[str]:
    """Yield the files that these files, folders and glob patterns stand for.

    A writer's bookkeeping files, such as _SUCCESS, are left out unless nothing else is named.
    """
    for name in among_shell_matches([os.fspath(name) for name in names]):
        if name == "-" or os.path.lexists(name) or not glob.has_magic(name):
            fixed, matches = len(Path(name).parts), [name]
        else:
            fixed = next(depth for depth, part in enumerate(Path(name).parts) if glob.has_magic(part))
            found = glob.glob(name, recursive=True)  # noqa: PTH207
            matches = [m for m in found if not any(map(_BOOKKEEPING.fullmatch, Path(m).parts[fixed:]))]
        files = {
            Path(file): file for match in matches for file in (_inside(match) if Path(match).is_dir() else [match])
        }
        if not files:
            raise InvalidInput(f"{printable(name)}: there is no such file" + (" in it" if matches else ""))
        if list(files) != [Path(name)]:
            _require_outside_table_formats(files, allowed=0)
        for path in sorted(files):
            _require_columns_directly_above(path, path.parts[max(fixed - 1, 0) : -1])
            yield files[path]


def among_shell_matches(names: list[str]) -> list[str]:
    """Return which of these names to read, given that a shell may have expanded them from a pattern.

    A writer's bookkeeping files are left out, unless there is nothing else.
    """
    _require_outside_table_formats(map(Path, names), allowed=1)
    return [name for name in names if not _BOOKKEEPING.fullmatch(Path(name).name)] or names


def _require_outside_table_formats(files: Iterable[Path], allowed: int) -> None:
    """Refuse more than `allowed` files of one transactional table.

    Only its log says which files and rows still count.
    """
    counts = Counter[Path]()
    for folder, count in Counter(file.parent for file in files if file.suffix in _TABLE_SUFFIXES).items():
        counts.update(dict.fromkeys([folder.resolve(), *folder.resolve().parents], count))
    for folder, count in counts.items():
        for name, (marker, recipe) in _TABLE_FORMATS.items():
            if count > allowed and any(folder.glob(marker)):
                raise InvalidInput(
                    printable(
                        f"{folder} is {name} table, whose files include rows that were replaced or deleted: read it "
                        f"with {recipe}, and pass that to `update` or save it as Parquet"
                    )
                )


def _require_columns_directly_above(file: Path, folders: tuple[str, ...]) -> None:
    """Refuse a folder such as `weight=5` if a plain folder lies between it and the file.

    It may be a column, or only the name of some run. `folders` are the file's parents within the data set.
    """
    for folder in dropwhile(lambda name: "=" in name, reversed(folders)):
        if "=" in folder and role_of(unquote(folder.partition("=")[0])):
            raise InvalidInput(
                printable(
                    f"{file}: the folder {folder} may hold a column, but another lies between it and the file: "
                    "move the file up to use that column, or name the file itself to leave it out"
                )
            )


def _inside(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise InvalidInput(f"{printable(error.filename)}: {error.strerror}")

    def hidden(name: str) -> bool:
        return name.startswith((".", "_")) and "=" not in name

    visited = set()
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.realpath(parent)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not hidden(name))
        yield from (str(Path(parent, name)) for name in files if not hidden(name))


def partition_of(path: str) -> Partition:
    """Return the columns in the `column=value` folders directly above a file. Of two with one name, the inner wins."""
    if not path or not Path(path).is_file():
        return ()
    columns: dict[str, str | None] = {}
    for folder in Path(os.path.abspath(path)).parents:  # noqa: PTH100 (a link must keep its own folders)
        name, equals, value = folder.name.partition("=")
        if not (name and equals):
            break
        columns.setdefault(unquote(name), None if value == _NO_VALUE else unquote(value, errors="surrogateescape"))
    return tuple(reversed(columns.items()))
