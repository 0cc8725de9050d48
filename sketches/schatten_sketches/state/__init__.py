"""All that is kept of a matrix, of any kind, and its arithmetic.

A state has two forms. It is the matrix's non-zero entries until they pass a limit, and from then on the values of its
sketch. Both are linear in the matrix, so whatever holds, adds or moves states need not know which form it has.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np

from schatten_sketches.arrays import EPS, EXACT_LIMIT, MAX_SUM, Array, Floats, frozen
from schatten_sketches.batch import Batch, Rows, Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.hashing.names import Names
from schatten_sketches.kinds import kernel, kind_of
from schatten_sketches.kinds.protocol import Tally
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.spec import Spec
from schatten_sketches.state.cell_errors import NO_ERRORS, CellErrors
from schatten_sketches.state.entries import Entries
from schatten_sketches.state.grain import CRUMB, Grain
from schatten_sketches.state.key_sample import EMPTY, KeyRoom, Keys, KeySample, names_among
from schatten_sketches.state.precision import DOUBLE, assumed_noise, rounding_of
from schatten_sketches.state.row_sums import RowSums
from schatten_sketches.state.survey import Survey

MAX_BYTES = 2**33  # keeps every place in a block within the kernel's 32 bits
FLOOR_MARGIN = 4  # rounding is measured in one block, and stands for that in the others
ENTRY_BYTES = 24
STATE_OVERHEAD = 1500  # bytes of Python objects around a state's arrays
LOCAL_LIMIT = 4_000_000  # entries that a command or a scan holds, unless a size sets the bound


def state_bytes(spec: Spec) -> int:
    """Return the bytes of the sketch."""
    return 8 * kind_of(spec).words


def least_bytes(spec: Spec) -> int:
    """Return the bytes of a state that has had one update. Whole rows have no small form."""
    return state_bytes(spec) if spec.traits.takes_rows else 0


def entry_limit(spec: Spec) -> int:
    """Return as many entries as take the room of the sketch."""
    return state_bytes(spec) // ENTRY_BYTES


@lru_cache(maxsize=1024)
def key_room(spec: Spec, limit: int = 0) -> KeyRoom:
    """The names of each side may take the room of the sketch; or where more entries are held, a quarter of theirs."""
    return KeyRoom.of(spec, max(state_bytes(spec), ENTRY_BYTES * limit // 4))


@dataclass(eq=False, slots=True)
class State:
    """`form` is linear in the matrix. The tallies are not: they add under subtraction too."""

    spec: Spec
    form: Entries | Floats
    limit: int
    """The most entries that it holds."""
    updates: int = 0
    mass: float = 0.0
    """The total magnitude of all that was added."""
    rounding: float = 0.0
    """The total rounding error in the entries, or in the sketch's gauge: zero while only whole numbers have come."""
    difference: bool = False
    """A subtraction went into it, so a promise made of the operands need not hold."""
    sample: KeySample = EMPTY
    is_window: bool = False
    """It begins a survey when it becomes a sketch."""
    survey: Survey | None = None
    """Only a window's sketch has one, and only if all that went into it had entries or a survey."""
    precision: int = DOUBLE
    """The significant bits of the coarsest numbers that went into it."""
    row_sums: RowSums | None = None
    """Only whole rows of a width that is kept whole have them, and only if all that went into it had."""
    noise: float = 0.0
    """A bound on the norm of the change that rounding to less than double precision made to what went into it."""
    grain: Grain = Grain()  # noqa: RUF009
    errors: CellErrors = NO_ERRORS
    """The rounding again, by cell, for as long as it has its cells."""

    @classmethod
    def zero(cls, spec: Spec, limit: int | None = None, is_window: bool = False) -> "State":
        if (size := state_bytes(spec)) > MAX_BYTES:
            raise InvalidInput(f"this sketch would take {size:,} bytes, past the limit of {MAX_BYTES:,}: lower size")
        return cls(spec, Entries(), entry_limit(spec) if limit is None else limit, is_window=is_window)

    @classmethod
    def sum(cls, states: Iterable["State"]) -> "State":
        """Add up one or more states, which stay as they are."""
        others = iter(states)
        total = next(others).copy()
        for other in others:
            total.absorb(other)
        return total.at_rest()

    def __len__(self) -> int:
        return self.updates

    @property
    def nbytes(self) -> int:
        return (
            self.form.nbytes
            + self.sample.nbytes
            + self.errors.listed.nbytes
            + (self.survey.nbytes if self.survey else 0)
        )

    def with_assumed_rounding(self) -> "State":
        """Return the state with the `noise`, `grain` and `errors` that follow from its other tallies alone."""
        return replace(
            self,
            noise=assumed_noise(self.precision, self.mass ** (1 / self.degree)),
            grain=Grain.assumed(self.updates, self.mass, self.rounding),
            errors=CellErrors(rest=self.rounding) if self.rounding and self.has_cells else NO_ERRORS,
        )

    @property
    def has_cells(self) -> bool:
        """Say whether it is its entries, or a sketch that keeps them all."""
        return isinstance(self.form, Entries) or self.spec.keeps_every_entry

    @property
    def typical(self) -> float:
        """Return the size of a typical delta, which a few huge ones do not move."""
        return self.grain.typical(self.updates)

    @property
    def most_rank(self) -> int:
        return min(self.updates * (1 + self.spec.symmetric), *self.spec.lengths)

    @property
    def floor(self) -> float:
        """Below this, a singular value of the sketch may be nothing but rounding."""
        if self.rounding == 0 and self.mass < EXACT_LIMIT:
            return 0.0
        return FLOOR_MARGIN * (EPS * self.mass + self.rounding)

    @property
    def largest(self) -> float:
        """Return the magnitude of the largest number that it holds."""
        numbers = self._sketch() if (entries := self.entries) is None else entries.deltas
        return max(float(numbers.max(initial=0)), -float(numbers.min(initial=0)))

    @property
    def entries(self) -> Updates | None:
        """Return the non-zero entries, if they are still known. A symmetric matrix has both triangles here."""
        return self.form.listed() if isinstance(self.form, Entries) else None

    @property
    def known_entries(self) -> Updates | None:
        """Return the entries that are more than rounding, if it has them or is a sketch that keeps them all."""
        return self.entries_and_crumbs()[0] if self.has_cells else None

    def entries_and_crumbs(self) -> tuple[Updates, Updates]:
        """Return the non-zero cells that are more than rounding, and those that are not. It must have its cells."""
        if (entries := self.entries) is None:
            height, width = self.spec.lengths
            places = np.flatnonzero(values := self._sketch()[: height * width])
            entries = Updates(places // width, places % width, values[places])
        if not self.rounding:
            return entries, entries[:0]
        crumbs = self.errors.crumbs_among(entries, min(CRUMB * self.typical, self.grain.finest / 2))
        return entries[np.delete(np.arange(len(entries)), crumbs)] if len(crumbs) else entries, entries[crumbs]

    def names_for(self, axis: int, indices: Array) -> Names:
        """Return what is known of the names of these rows or columns."""
        parts = self.sample.parts(axis)
        for pairs in (self.survey.held, *self.survey.pending) if self.survey else ():
            if pairs.names:
                parts.append(Keys((pairs.rows, pairs.cols)[axis], np.full(len(pairs), np.inf), pairs.names[axis]))
        return names_among(parts, indices)

    def keys_of(self, axis: int, indices: Array) -> list[int | str | None]:
        """Return some rows or columns as a user knows them: their indices, or their names where those are known."""
        return list(self.names_for(axis, indices).texts()) if self.spec.keys == "text" else indices.tolist()

    def named(self, entries: Updates) -> Updates:
        """Give some of its entries their names, if its keys are text."""
        if self.spec.keys != "text":
            return entries
        return replace(entries, names=(self.names_for(0, entries.rows), self.names_for(1, entries.cols)))

    @property
    def keys(self) -> tuple[Keys, Keys]:
        """Return the rows' and the columns' keys: the sample of a sketch, or the names that go with entries."""
        return self._settled().held

    @property
    def values(self) -> Floats:
        """Return the values of the sketch. They are computed afresh while the state is entries."""
        return self.sketched()._sketch()

    def sketched(self) -> "State":
        """Return the same matrix as a sketch. The result does not depend on the order in which the entries came."""
        if (entries := self.entries) is None:
            return self
        state = replace(self, form=Entries(entries.in_order()), is_window=False)
        state._sketch()
        return state

    def under(self, limit: int, is_window: bool = False) -> "State":
        """Return this state, sharing its arrays, as a term of a sum with this limit of entries."""
        return replace(self, limit=limit, is_window=is_window, survey=self.survey if is_window else None)

    def copy(self) -> "State":
        form = self.form.at_rest() if isinstance(self.form, Entries) else self.form.copy()
        return replace(self, form=form, survey=self.survey and self.survey.copy())

    def absorb(self, batch: "Batch | State") -> None:
        """Add a batch, or another state, in place."""
        if isinstance(batch, State):
            self._merge(batch, 1)
            return
        precision, noise = rounding_of(batch)
        self._add_noise(precision, noise * (1 + self.spec.symmetric))
        if isinstance(batch, Rows):
            batch = replace(batch, values=batch.values.astype(float, copy=False))
        if isinstance(batch, Rows) and len(batch) and (side := self.spec.sides[1]).whole:
            self._add_row_sums(RowSums.of(batch, side.size), 1)
        self.updates += len(batch)
        if isinstance(batch, Updates):
            batch = self._into_entries(batch.mirrored() if self.spec.symmetric else batch)
        if len(batch):
            tally = kind_of(self.spec).add(self._sketch(), batch)
            self._count(batch, tally)
            self._draw(batch)
            if self.survey and isinstance(batch, Updates):
                self.survey.add(batch)
        self._settle_if_due()

    @property
    def degree(self) -> int:
        """Return the power of a factor by which the values and the mass grow, when the matrix is scaled."""
        return 2 if self.spec.traits.takes_rows else 1

    def scaled(self, factor: float) -> "State":
        """Return the state of the matrix times a number."""
        if factor == 1:
            return self
        gain = math.prod([float(factor)] * self.degree)
        mass, rounding = abs(gain) * self.mass, abs(gain) * self.rounding
        if not (math.isfinite(gain) and max(mass, abs(gain) * self.largest) <= MAX_SUM):
            raise InvalidInput(f"the factor {factor!r} is not finite, or takes the matrix's sums past {MAX_SUM:g}")
        errors = self.errors.scaled(gain)
        if gain % 1 or self.floor or mass >= EXACT_LIMIT:
            rounding += EPS * mass
            if self.has_cells:
                cells = Updates.join(self.entries_and_crumbs())
                errors = errors.with_errors(cells, EPS * abs(gain) * np.abs(cells.deltas, dtype=float))
        form: Entries | Floats
        if (entries := self.entries) is None:
            form = gain * self._sketch()
            if self.degree == 2:
                form[ROW_COUNT] = self._sketch()[ROW_COUNT]
        else:
            entries = replace(entries, deltas=np.multiply(entries.deltas, gain, dtype=float))
            form = Entries(entries[entries.deltas != 0])
        difference, sample = self.difference or gain < 0, self._settled().scaled(gain) if gain else EMPTY
        plain = replace(self.under(self.limit), row_sums=self.row_sums and self.row_sums.scaled(factor))
        plain.noise, plain.grain, plain.errors = abs(factor) * self.noise, self.grain.scaled(gain), errors
        return replace(plain, form=form, mass=mass, rounding=rounding, difference=difference, sample=sample)

    def __add__(self, other: "State") -> "State":
        return State.sum([self, other])

    def __sub__(self, other: "State") -> "State":
        result = replace(self.under(self.limit).copy(), difference=True)
        result._merge(other, -1)
        return result.at_rest()

    def _into_entries(self, updates: Updates) -> Updates:
        """Return the updates that are left for the sketch."""
        while len(updates) and isinstance(self.form, Entries):
            count, errors = self.form.add(updates, self.limit)
            mass, inexact = kernel.weigh(frozen(updates.deltas[:count], np.float64))
            self._count(updates[:count], Tally(mass, inexact + _total(errors), errors))
            self.sample = self.sample.with_names(updates[:count], self._room)
            updates = updates[count:]
            self._keep_within_limit()
        return updates

    def _count(self, batch: Batch, tally: Tally) -> None:
        """Add to the tallies what a sender's batch has brought, once its deltas are in."""
        self.mass += tally.mass
        self.rounding += tally.rounding
        grain = Grain.of(batch) if tally.rounding else Grain.of_whole_numbers(len(batch))
        self.grain = self.grain.plus(grain)
        if tally.rounding and self.has_cells and isinstance(batch, Updates):
            errors = kernel.inexactness(frozen(batch.deltas, np.float64))
            self._locate(batch, errors if tally.errors is None else errors + tally.errors)

    def _locate(self, cells: Updates, errors: Floats | None) -> None:
        if errors is not None:
            self.errors = self.errors.with_errors(cells, errors)

    def _add_noise(self, precision: int, noise: float) -> None:
        """Whole rows lie one below another, so their noise adds in squares. Updates may fall on the same cells."""
        self.precision = min(self.precision, precision)
        self.noise = math.hypot(self.noise, noise) if self.spec.traits.takes_rows else self.noise + noise

    def count_as_rounding(self, total: float) -> None:
        """Allow for terms of this total magnitude, in any cells, that were left out of the sum."""
        self.rounding += total
        if self.has_cells:
            self.errors += CellErrors(rest=total)

    def _merge(self, other: "State", sign: int) -> None:
        self.spec.require_equal(other.spec)
        rounds = self.mass > 0 and other.mass > 0
        if other.updates or other.mass:
            self._add_row_sums(other.row_sums, sign)
        self.limit, self.grain = max(self.limit, other.limit), self.grain.plus(other.grain)
        self._add_noise(other.precision, other.noise)
        if self.has_cells and other.rounding:
            self.errors += other.errors
        self.updates += other.updates
        self.mass += other.mass
        self.rounding += other.rounding
        self.difference |= other.difference
        self.sample += other.sample
        if (entries := other.entries) is None:
            values = self._sketch()
            if rounds and self.floor and self.has_cells:
                self._locate_sum(values, sign * other._sketch())
            (np.add if sign > 0 else np.subtract)(values, other._sketch(), out=values)
            if self.survey and other.survey:
                self.survey.merge(other.survey)
            else:
                self.survey = None
            if rounds and self.floor:
                self.rounding += EPS / 2 * float(np.abs(values[: kind_of(self.spec).gauge]).sum())
        elif len(entries):
            entries = replace(entries, deltas=float(sign) * entries.deltas)
            if isinstance(self.form, Entries):  # a later entry may cancel an earlier one, so the limit waits
                errors = self.form.add(entries, len(self.form) + len(entries))[1]
                self.rounding += _total(errors)
                self._locate(entries, errors)
                self._keep_within_limit()
            else:
                tally = kind_of(self.spec).add(self.form, entries)
                self.rounding += tally.rounding
                self._locate(entries, tally.errors)
                self._draw(entries)
                if self.survey:
                    self.survey.add(entries, other.named)
        self._settle_if_due()

    def _locate_sum(self, values: Floats, terms: Floats) -> None:
        """Record the errors that adding two sketches will make, if they keep every entry."""
        height, width = self.spec.lengths
        places = np.flatnonzero(terms[: height * width])
        errors = kernel.errors_of_sums(values[places], terms[places])
        self._locate(Updates(places // width, places % width, errors), errors)

    def _add_row_sums(self, more: RowSums | None, sign: int) -> None:
        if more and not (self.updates or self.mass):
            self.row_sums = RowSums(sign * more.row, sign * more.fourth)
        else:
            self.row_sums = self.row_sums and more and self.row_sums.plus(more, sign)

    def _keep_within_limit(self) -> None:
        """Decimals that cancel leave crumbs, which must not cost the matrix its entries."""
        if isinstance(self.form, Entries) and len(self.form) > self.limit:
            if self.rounding:
                entries, crumbs = self.entries_and_crumbs()
                if len(crumbs):
                    self.form, sizes = Entries(entries), np.abs(crumbs.deltas, dtype=float)
                    self.rounding += float(sizes.sum())
                    self._locate(crumbs, sizes)
            if len(self.form) > self.limit:
                self._sketch()

    def _sketch(self) -> Floats:
        """Return the values, which are its form from now on."""
        if isinstance(self.form, Entries):
            kind, entries = kind_of(self.spec), self.form.listed()
            if self.is_window and not (self.spec.traits.takes_rows or self.spec.keeps_every_entry):
                self.survey = Survey.zero(self.spec)
                self.survey.add(entries, self.named)
            self.form = np.zeros(kind.words)
            self.errors = self.errors if self.has_cells else NO_ERRORS
            if len(entries):
                self.rounding += kind.add(self.form, entries).rounding
            self.sample = EMPTY + self.sample  # what was held for its name alone must now earn its place
            self._draw(entries, kernel.weigh(frozen(entries.deltas, np.float64))[0])
        return self.form

    @property
    def _room(self) -> KeyRoom:
        return key_room(self.spec, self.limit)

    def _draw(self, batch: Batch, mass: float | None = None) -> None:
        salt = hash((self.spec.seed, self.updates))
        self.sample = self.sample.with_draws(batch, self._room, self.mass if mass is None else mass, salt)

    def _settled(self) -> KeySample:
        return self.sample.settled(self._room, self.entries) if self.sample.pending else self.sample

    def _settle_if_due(self) -> None:
        if self.sample.is_due(self._room, ENTRY_BYTES * len(self.form) if isinstance(self.form, Entries) else 0):
            self.sample = self._settled()

    def at_rest(self) -> "State":
        """Return the same state without the spare room that adding to it took."""
        self.sample, self.survey = self._settled(), self.survey and self.survey.settled()
        self.errors = self.errors.pruned()
        return self.copy() if isinstance(self.form, Entries) else self


def _total(errors: Floats | None) -> float:
    return 0.0 if errors is None else float(errors.sum())


def compile_kernels() -> None:
    """Spare the first batches the wait for the compiler."""
    for count in (1, 8, 1000):  # entries; then few updates to a sketch and many, which take different kernels
        names, state = Names.unknown(count), State.zero(Spec(size=8), limit=1, is_window=True)
        for index_type, delta in product((np.int64, np.uint32), (np.int8(1), 1000.0, 0.1)):  # each has its own code
            indices = np.arange(count, dtype=index_type)
            state.absorb(Updates(indices, indices, np.full(count, delta), names=(names, names)))
            if count == 8:  # a sketch that keeps every entry has a kernel of its own
                State.zero(Spec((8, 8)), limit=0).absorb(Updates(indices, indices, np.full(count, delta)))
