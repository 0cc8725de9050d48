"""Which columns of a table are the row, the column and the delta."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from sketches.errors import InvalidInput, TooLarge
from sketches.readers import numerals
from sketches.readers.checks import Options, Partition, shown

_NAMES = {
    "row": "row rows i source src from user sender origin head subject node1 start",
    "col": "col cols column columns j target tgt dst dest destination to item movie product receiver recipient "
    "tail object node2 end",
    "delta": "delta deltas weight weights w value values val rating ratings count counts amount score data change",
}
_ROLE = {name: role for role, names in _NAMES.items() for name in names.split()}
_SUFFIX = re.compile(r"(node|vertex)?(id|ids|idx|index|ind|ip|addr|address|name|key)?$")
_TIME = re.compile(
    r"^(t|ts|when|day|year|month|hour|created|updated|epoch\w*|unix\w*|date\w*|time(?!s$)\w*)$|(time|date|stamp)$"
)
_TIME_WORDS = re.compile(r"(_at|_ts|[a-z]At)$")
_FRAME_INDEX = re.compile(r"^(unnamed\d*|indexlevel\d+|nulldaskindex|)$")
_SERIAL = {"id", "index", "edge", "edgeid", "no", "nr", "key", "type", "label"}
# Seconds, milli-, micro- and nanoseconds from 1990 to 2100, and dates written as 20240131.
_TIME_RANGES = [(6.3e8 * 1000**n, 4.2e9 * 1000**n) for n in range(4)] + [(19700101, 21001231)]
CURE = "name them by position, as in columns=row,col,-,delta; a dense matrix goes in as an array or .npy"


ROLES = tuple(_NAMES)
MAX_COLUMNS = 1 << 20


class Roles(NamedTuple):
    """The position of each among the table's columns, or None."""

    row: int | None
    col: int | None
    delta: int | None
    presumed: bool = False
    """Only its position says that the delta is one."""
    constants: tuple[Any, ...] = (None, None, None)
    """An Arrow scalar for each that the file's folders give."""

    @property
    def positions(self) -> tuple[int | None, int | None, int | None]:
        return self.row, self.col, self.delta

    def moved(self, position_of: Callable[[int], int]) -> "Roles":
        row, col, delta = (None if position is None else position_of(position) for position in self.positions)
        return self._replace(row=row, col=col, delta=delta)

    def among_used(self) -> "Roles":
        """For a table of only the columns that have roles, in their order."""
        return self.moved([position for position in self.positions if position is not None].index)

    def completed(self, columns: Sequence[Any]) -> tuple[Any, Any, Any]:
        """The rows, cols and deltas, from those that the table has."""
        count = next(len(column) for column in columns if column is not None)
        rows, cols, deltas = (
            column if constant is None else pa.repeat(constant, count)
            for column, constant in zip(columns, self.constants, strict=True)
        )
        return rows, cols, deltas

    def picked(self, column_at: Callable[[int], Any]) -> tuple[Any, Any, Any]:
        return self.completed([None if position is None else column_at(position) for position in self.positions])


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"\s*[(\[].*[)\]]$", "", name).casefold())


def _role(name: str) -> str | None:
    plain = _plain(name)
    if plain in _ROLE:
        return _ROLE[plain]
    role = _ROLE.get(_SUFFIX.sub("", plain))
    return None if role == "delta" else role


def _ignored(name: str) -> bool:
    plain = _plain(name)
    return bool(_FRAME_INDEX.match(plain) or _TIME.search(plain) or _TIME_WORDS.search(name.strip()))


def has_role(name: str) -> bool:
    return _role(name) is not None


def names_both_indices(names: Iterable[str]) -> bool:
    return {"row", "col"} <= set(map(_role, names))


def require_few_columns(width: int) -> None:
    if width > MAX_COLUMNS:
        raise TooLarge(f"the table has {width:,} columns, past the limit of {MAX_COLUMNS:,}")


def roles_of(names: Sequence[str] | None, width: int, options: Options) -> Roles:
    """From the caller's `columns` if given, else from the header, else from the width.

    The columns in the file's folder names count as if they came after its own.
    """
    require_few_columns(width)
    folders = options.partition
    if options.columns is not None:
        folders = folders if options.columns.count(",") >= width else ()
        return _placed(_told(options.columns, width + len(folders)), width, folders, options)
    telling = _telling(folders, names or (), options)
    if names is None and (width > 2 or not telling):
        return _unnamed(width)
    if names is None:
        names = [role for role in ROLES if role not in (_role(name) for name, _ in telling)][:width]
        if width == 2 and names != ["row", "col"]:
            raise InvalidInput(f"the table has 2 unnamed columns, and its folders have {telling[0][0]!a}: {CURE}")
    try:
        return _placed(_named([*names, *dict(telling)]), width, telling, options)
    except InvalidInput:
        if telling == folders:
            raise
        return _placed(_named([*names, *dict(folders)]), width, folders, options)


def _telling(folders: Partition, names: Sequence[str], options: Options) -> Partition:
    """The folders that name a role which the file does not, and have a value that could fill it."""
    own = set(map(_role, names)) if folders else set()
    return tuple(
        (name, value)
        for name, value in folders
        if (role := _role(name)) and role not in own
        if value is None or numerals.is_numeric(value) or (options.text and role != "delta")
    )


def _placed(roles: Roles, width: int, folders: Partition, options: Options) -> Roles:
    """Turns each position past the table's own columns into its folder's value."""
    positions: list[int | None] = list(roles.positions)
    constants = [None, None, None]
    for i, position in enumerate(roles.positions):
        if position is not None and position >= width:
            positions[i], constants[i] = None, _constant(*folders[position - width], options.text and i < 2)
    row, col, delta = positions
    if row is col is delta is None:
        raise InvalidInput("the folders' names give every column of an update, and the file none: keep one in the file")
    return Roles(row, col, delta, roles.presumed, tuple(constants))


def _constant(name: str, value: str | None, text: bool) -> Any:
    try:
        return pa.scalar(value if text or value is None else numerals.parse(value, ".", lenient=False))
    except (ValueError, OverflowError):
        wanted = "UTF-8" if text else 'a number that fits; for names, use keys "text"'
        raise InvalidInput(f"in the folder's name, {shown(name)} is {shown(value)}, which is not {wanted}") from None


def _unnamed(width: int) -> Roles:
    if width not in (2, 3):
        cure = CURE if width > 3 else "an update needs a row and a col"
        raise InvalidInput(f"the table has {width} unnamed column{'s' * (width != 1)}: {cure}")
    return Roles(0, 1, 2 if width == 3 else None, presumed=True)


def _told(columns: str, width: int) -> Roles:
    words = [word.strip().lower() for word in columns.split(",")]
    counts = [words.count(word) for word in ("row", "col", "delta", "-")]
    if sum(counts) < len(words) or counts[:2] != [1, 1] or counts[2] > 1:
        raise InvalidInput(f"columns is {shown(columns)}, but must list row, col and at most one delta, with - to skip")
    if len(words) != width:
        raise InvalidInput(f"columns names {len(words)} columns, but the table has {width}: use - for each to skip")
    return Roles(words.index("row"), words.index("col"), words.index("delta") if counts[2] else None)


def _named(names: Sequence[str]) -> Roles:
    ambiguous = InvalidInput(f"the header {shown(', '.join(names))} does not say which are row, col and delta: {CURE}")
    found: dict[str, int] = {}
    for role in _NAMES:
        matches = [i for i, name in enumerate(names) if _role(name) == role]
        matches = [i for i in matches if _plain(names[i]) == role] or matches
        if len(matches) > 1:
            raise ambiguous
        if matches:
            found[role] = matches[0]
    unknown = [i for i, name in enumerate(names) if not _role(name) and not _ignored(name)]
    if "row" in found and "col" in found:
        unknown = [i for i in unknown if _plain(names[i]) not in _SERIAL]
        # x and v are the value beside i and j, but an index in "x, y" and "u, v".
        if "delta" not in found and (weak := [i for i in unknown if _plain(names[i]) in ("x", "v")]):
            found["delta"] = weak[0]
        if "delta" in found:
            return Roles(**found)  # type: ignore[arg-type]
    missing = [role for role in _NAMES if role not in found]
    if len(unknown) != len(missing) and (missing[-1] != "delta" or len(unknown) != len(missing) - 1):
        raise ambiguous
    chosen = found | dict(zip(missing, unknown, strict=False))
    presumed = "delta" in chosen and "delta" not in found
    if presumed and (chosen["delta"] < max(chosen["row"], chosen["col"]) or _plain(names[unknown[0]]) in _SERIAL):
        raise ambiguous
    return Roles(chosen["row"], chosen["col"], chosen.get("delta"), presumed)


def refuse_times(roles: Roles, sample: Sequence[float]) -> None:
    """A time must never be taken for a weight."""
    known = [value for value in sample if value]  # some logs write 0 for an unknown time
    if roles.presumed and known and any(low <= min(known) and max(known) <= high for low, high in _TIME_RANGES):
        raise InvalidInput(
            f"the last column looks like times ({known[0]:.0f}, …): use columns=row,col,- to skip it, or "
            "columns=row,col,delta if it is the weight"
        )
