"""A reading: all that was decided about how one table is to be read.

It is a plain value. `sniff` makes it from the start of a table, and `decode` follows it without guessing. So it can be
shown, stored as JSON, and handed to another process.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Literal

UNDIRECTED = "undirected"
UNKNOWN_PERIOD = "?"
PARTS_OF_A_TIME = ("clock", "minute", "zone")  # the roles that can complete a date


@dataclass(frozen=True)
class TextLayout:
    """How the lines of a text table become cells, and its cells become numbers."""

    separator: str
    width: int
    header: list[str] | None = None
    """A later line that equals this header is skipped."""
    blank: list[int] = field(default_factory=list)
    """These columns began empty, and must stay so."""
    decimal: str | None = None
    """This is the decimal mark, or None while no number has shown it."""
    lenient: bool = True
    """Numbers may have commas, and groups of digits."""
    comments: bool = True
    """A line that begins with # or % is a comment. False where a line may begin with a text key."""
    bare: bool = False
    """Each line is a word followed by numbers, as in word vectors. Quotes and # have no special meaning."""
    rewrite: str | None = None
    """The key in `REWRITES` of the function that turns a tool's dialect into a plain table."""
    time_type: Literal["integer", "float", "text"] = "text"
    ragged: bool = False
    """A line may have further cells, which are ignored."""


@dataclass(frozen=True)
class Reading:
    """What each column of a table is for.

    >>> reading = Reading({0: "row", 2: "col"}, layout=TextLayout(",", 3))
    >>> Reading.from_json(reading.to_json()) == reading
    True
    """

    uses: dict[int, str]
    """The role of each column that is fetched, by its position. A list of updates has "row", "col", "delta", "time",
    its parts and "direction". A matrix has "value" many times or "vector" once, and perhaps "label" and "time".
    """
    constants: dict[str, str | float | None] = field(default_factory=dict)
    """The value of each role that comes from the file's partition folders."""
    mirrored: bool = False
    header: list[str] | None = None
    """The keys of a dense matrix's columns."""
    layout: TextLayout | None = None
    """Only a table in text has one."""
    absent: list[str] = field(default_factory=list)
    """Markers for "no value". A record with one as its row or col is left out, and one as a delta counts as 0."""
    period: str | None = None
    """The times count steps of this numpy unit since 1970, as pandas stores its periods."""
    names: list[str] | None = None
    """The field name for each entry of `uses`, where records name their own fields."""
    time_by_looks: bool = False
    """The time column was chosen by its values alone, and not by its name or type."""

    @property
    def is_dense(self) -> bool:
        return "value" in self.uses.values() or "vector" in self.uses.values()

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Reading":
        fields = json.loads(text)
        uses = {int(position): role for position, role in fields["uses"].items()}
        return cls(**fields | {"uses": uses, "layout": fields["layout"] and TextLayout(**fields["layout"])})
