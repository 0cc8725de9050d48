"""The description of a sketch's random operator. Two sketches can be merged exactly if their specs are equal."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral
from typing import Any, Literal, get_args

from schatten_sketches.errors import Conflict, InvalidInput

KindName = Literal["general", "psd", "sparse", "rows"]
KeyType = Literal["integer", "text"]
SideName = Literal["row", "col"]
SIDES: tuple[SideName, ...] = get_args(SideName)
Shape = tuple[int | None, int | None]

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"  # of a matrix in a service
MAX_ENTRIES = 16_000_000  # that one sum may be asked to hold
INDEX_LIMIT = 2**63
MAX_BLOCKS = 16
MAX_SIDE = 2**24
DEFAULT_MAX_BYTES = 192 << 20  # of one sketch in a service: its file must fit in a request
WIDEST_BY_DEFAULT = 4096  # of whole rows. Work on one holds several copies of 128 MiB, in a default limit of 1 GiB


@dataclass(frozen=True)
class Traits:
    """What a kind of sketch can do. Code tests these, and not the kind's name."""

    takes_rows: bool = False
    """Its batches are whole rows, and it keeps a sketch of AᵀA. So it has no entries, and its rows have no keys."""
    semidefinite: bool = False
    """The sender promises a positive semidefinite matrix."""
    sampled: bool = False
    """It keeps samples of the rows, and not a bilinear sketch. So it answers only even Schatten norms."""
    least_size: int = 1

    @property
    def one_hash(self) -> bool:
        """Return whether the sketch is S M Sᵀ, with one hash for both sides."""
        return self.takes_rows or self.semidefinite


TRAITS: dict[KindName, Traits] = {
    "general": Traits(),
    "psd": Traits(semidefinite=True),
    "sparse": Traits(sampled=True, least_size=64),
    "rows": Traits(takes_rows=True),
}


@dataclass(frozen=True)
class Side:
    """How the rows, or the columns, of a matrix map to those of its sketch."""

    blocks: int
    width: int
    whole: bool

    @property
    def size(self) -> int:
        return self.blocks * self.width


@dataclass(frozen=True)
class Spec:
    shape: Shape | None = None
    size: int | tuple[int, int] = 1024
    blocks: int = 4
    seed: int = 0
    kind: KindName = "general"
    symmetric: bool = False
    keys: KeyType = "integer"

    @classmethod
    def of(cls, given: Mapping[str, Any], max_bytes: int = DEFAULT_MAX_BYTES) -> "Spec":
        """Return the spec with the fields that a user gave. With no size, whole rows keep a width that fits."""
        spec = cls(**given)
        width = spec.lengths[1]
        is_wide = "size" not in given and spec.traits.takes_rows and spec.sizes[1] < width <= WIDEST_BY_DEFAULT
        return replace(spec, size=width) if is_wide and 8 * (width**2 + 2) <= max_bytes else spec

    def __post_init__(self) -> None:
        """Check and normalise each field, so that specs which mean the same are equal."""
        shape = tuple(
            None if n is None else whole_number("shape", n, 1, INDEX_LIMIT)
            for n in ((None, None) if self.shape is None else _pair("shape", self.shape))
        )
        sizes = _pair("size", self.size) if isinstance(self.size, Iterable) else (self.size, self.size)
        size = tuple(whole_number("size", k, 1, MAX_SIDE) for k in sizes)
        object.__setattr__(self, "shape", None if shape == (None, None) else shape)
        object.__setattr__(self, "size", size[0] if size[0] == size[1] else size)
        object.__setattr__(self, "blocks", whole_number("blocks", self.blocks, 1, MAX_BLOCKS))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**64 - 1))
        for name, choices in (("kind", get_args(KindName)), ("keys", get_args(KeyType))):
            if getattr(self, name) not in choices:
                raise InvalidInput(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if not isinstance(self.symmetric, bool):
            raise InvalidInput(f"symmetric must be true or false, not {self.symmetric!r}")
        self._check_combination()

    def _check_combination(self) -> None:
        if self.keys == "text" and self.shape:
            raise InvalidInput('with keys "text" rows and columns have names, not places: leave out shape')
        if any(side.width == 0 for side in self.sides):
            raise InvalidInput(f"size must be at least blocks ({self.blocks}) on a side that is not kept whole")
        if (self.symmetric or self.traits.semidefinite) and self.lengths[0] != self.lengths[1]:
            raise InvalidInput(f"a symmetric or psd matrix is square, but shape is {json.dumps(self.shape)}")
        if (self.traits.semidefinite or self.traits.sampled) and not isinstance(self.size, int):
            raise InvalidInput(f'kind "{self.kind}" takes one size, not a pair')
        if self.sizes[0] < self.traits.least_size:
            raise InvalidInput(f'kind "{self.kind}" needs a size of at least {self.traits.least_size}')
        if self.traits.takes_rows and (self.symmetric or self.keys == "text"):
            raise InvalidInput('kind "rows" takes whole rows of numbers: leave out symmetric and keys')

    @property
    def traits(self) -> Traits:
        return TRAITS[self.kind]

    @property
    def lengths(self) -> tuple[int, int]:
        """Return the least row index and the least column index that are out of range."""
        rows, cols = self.shape or (None, None)
        return rows or INDEX_LIMIT, cols or INDEX_LIMIT

    @property
    def sizes(self) -> tuple[int, int]:
        return (self.size, self.size) if isinstance(self.size, int) else self.size

    @property
    def sides(self) -> tuple[Side, Side]:
        rows, cols = (
            Side(1, n, whole=True) if n <= k else Side(self.blocks, k // self.blocks, whole=False)
            for n, k in zip(self.lengths, self.sizes, strict=True)
        )
        return rows, cols

    @property
    def keeps_every_entry(self) -> bool:
        """Return whether the sketch is the matrix itself."""
        return all(side.whole for side in self.sides) and not (self.traits.takes_rows or self.traits.sampled)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def require_equal(self, other: "Spec") -> None:
        differences = [
            f"{field.name} is {json.dumps(mine)} in one and {json.dumps(theirs)} in the other"
            for field in fields(self)
            if (mine := getattr(self, field.name)) != (theirs := getattr(other, field.name))
        ]
        if differences:
            raise Conflict(f"the specs must be equal, but {'; '.join(differences)}")


def whole_limit(max_entries: object) -> int:
    return whole_number("max_entries", max_entries, 0, MAX_ENTRIES)


def whole_number(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InvalidInput(f"{name} must be an integer from {least} to {most}, not {value!r}")
    return int(value)


def _pair(name: str, value: object) -> tuple[Any, ...]:
    pair = tuple(value) if isinstance(value, Iterable) else ()
    if len(pair) != 2:
        raise InvalidInput(f"{name} must be a pair [rows, cols], not {value!r}")
    return pair
