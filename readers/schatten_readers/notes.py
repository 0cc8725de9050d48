"""What a reader reports about an input."""

from dataclasses import dataclass, field

from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.findings.finding import NO_NAMES, ColumnNames

SHOWN = 3  # skipped lines whose errors are shown
MAX_WARNINGS = 5


@dataclass
class Notes:
    """It is filled in as the input is read."""

    description: str = ""
    """This describes the first reading that was chosen."""
    column_names: ColumnNames = NO_NAMES
    """Those of the first table of updates that had any."""
    named_roles: dict[str, str] = field(default_factory=dict)
    """The name of each role's column in that reading, if its table has a header."""
    warnings: list[str] = field(default_factory=list)
    """These are about the data, as for a time in 1970. A reading that is in doubt is refused instead."""
    skipped: int = 0
    first_skipped: list[str] = field(default_factory=list)
    keyless: int = 0
    """The records that were left out because their row or col says "no value"."""
    filtered: int = 0
    """The records that `where` left out."""
    fields: dict[str, bool] = field(default_factory=dict)
    """For each field that an expression names, whether any record has had a value in it."""
    has_updates: bool = False
    has_plausible_time: bool = False
    has_outlier_time: bool = False
    height: int = 0
    """The count of rows read so far, if the table is a dense matrix."""

    def warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(text)

    def name_columns(self, names: ColumnNames) -> None:
        self.column_names = names if self.column_names == NO_NAMES else self.column_names

    def see_field(self, name: str, has_values: bool) -> None:
        self.fields[name] = has_values or self.fields.get(name, False)

    def skip(self, error: InvalidInput, count: int = 1) -> None:
        self.skipped += count
        self.first_skipped = [*self.first_skipped, error.cause][:SHOWN]

    def include(self, other: "Notes") -> None:
        if not self.description:
            self.description, self.named_roles = other.description, other.named_roles
        self.name_columns(other.column_names)
        for warning in other.warnings:
            self.warn(warning)
        for name, has_values in other.fields.items():
            self.see_field(name, has_values)
        self.skipped, self.keyless = self.skipped + other.skipped, self.keyless + other.keyless
        self.filtered += other.filtered
        self.first_skipped = [*self.first_skipped, *other.first_skipped][:SHOWN]

    @property
    def skipping(self) -> str:
        return f"skipped {self.skipped:,} bad line{'s' * (self.skipped != 1)}: {'; '.join(self.first_skipped)}"

    @property
    def empty_fields(self) -> list[str]:
        """Return a line for each field of an expression that no record has, as when its name is misspelled."""
        return [f"no record has a value for {shown(name)}" for name, has in self.fields.items() if not has]

    @property
    def left_out(self) -> list[str]:
        keyless = f"left out {self.keyless:,} record{'s' * (self.keyless != 1)} with no value for the row or col"
        return [keyless] * bool(self.keyless) + [self.skipping] * bool(self.skipped) + self.empty_fields

    @property
    def note(self) -> str:
        return ". ".join(self.warnings + self.left_out)
