"""All that is kept of a matrix, of any kind, and its arithmetic.

A state has two forms. It is the matrix's non-zero entries until they pass a limit, and from then on the values of its
sketch. Both are linear in the matrix, so whatever holds, adds or moves states need not know which form it has.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product

import numpy as np

from schatten_sketches.arrays import EPS, EXACT_LIMIT, MAX_SUM, Array, Floats, frozen
from schatten_sketches.batch import Batch, Rows, Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.hashing.names import Names
from schatten_sketches.kinds import kernel, kind_of
from schatten_sketches.kinds.protocol import AddResult
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.spec import Spec
from schatten_sketches.state.cell_errors import NO_ERRORS, CellErrors
from schatten_sketches.state.entries import Entries
from schatten_sketches.state.grain import RESIDUE, Grain
from schatten_sketches.state.key_sample import EMPTY, KeyRoom, Keys, KeySample, names_among
from schatten_sketches.state.precision import DOUBLE, assumed_noise, rounding_of
from schatten_sketches.state.row_sums import RowSums
from schatten_sketches.state.survey import Survey

MAX_BYTES = 2**33  # keeps every place in a block within the kernel's 32 bits
FLOOR_MARGIN = 4  # rounding is measured in only one block, and this covers the others
ENTRY_BYTES = 24
STATE_OVERHEAD = 1500  # bytes of Python objects around a state's arrays
LOCAL_LIMIT = 4_000_000  # entries that a command or a scan holds, unless a size sets the bound


def state_bytes(spec: Spec) -> int:
    """Return the bytes of the sketch."""
    return 8 * kind_of(spec).words


def least_bytes(spec: Spec) -> int:
    """Return the fewest bytes of a state that has had an update. Whole rows always need the full sketch."""
    return state_bytes(spec) if spec.traits.takes_rows else 0


def entry_limit(spec: Spec) -> int:
    """Return the default limit on entries: as many as fit in the bytes of the sketch."""
    return state_bytes(spec) // ENTRY_BYTES


@lru_cache(maxsize=1024)
def key_room(spec: Spec, limit: int = 0) -> KeyRoom:
    """Return the limits on a state's key sample.

    Each side's names may take as many bytes as the sketch, or a quarter of the bytes of `limit` entries if that is
    more.
    """
    return KeyRoom.of(spec, max(state_bytes(spec), ENTRY_BYTES * limit // 4))


@dataclass(eq=False, slots=True)
class State:
    """A matrix's entries or sketch, with counters of what went into it.

    `form` is linear in the matrix. The counters, such as `updates` and `mass`, are not: they add under subtraction too.
    """

    spec: Spec
    form: Entries | Floats
    limit: int
    """The most entries that it holds."""
    updates: int = 0
    mass: float = 0.0
    """The total magnitude of all that was added."""
    rounding: float = 0.0
    """The total rounding error in the entries, or in the sketch's first `Kind.gauge` values. Zero for integers."""
    difference: bool = False
    """Whether a subtraction went into it. If so, a property of the operands, such as being PSD, need not hold."""
    sample: KeySample = EMPTY
    is_window: bool = False
    """Whether it is a time window, and so starts a survey when it becomes a sketch."""
    survey: Survey | None = None
    """Only a window's sketch has one, and only if all that went into it had entries or a survey."""
    precision: int = DOUBLE
    """The significant bits of the coarsest numbers that went into it."""
    row_sums: RowSums | None = None
    """Only for whole rows whose width is not hashed, and only if everything that was added had them."""
    noise: float = 0.0
    """A bound on the norm of the input's own error, from having been rounded to less than double precision."""
    grain: Grain = Grain()  # noqa: RUF009
    errors: CellErrors = NO_ERRORS
    """`rounding` broken down by cell, for as long as `has_cells` is true."""

    @classmethod
    def zero(cls, spec: Spec, limit: int | None = None, is_window: bool = False) -> "State":
        size = state_bytes(spec)
        if size > MAX_BYTES:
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
        """Return the state with the `noise`, `grain` and `errors` that follow from its other counters alone."""
        return replace(
            self,
            noise=assumed_noise(self.precision, self.mass ** (1 / self.degree)),
            grain=Grain.assumed(self.updates, self.mass, self.rounding),
            errors=CellErrors(rest=self.rounding) if self.rounding and self.has_cells else NO_ERRORS,
        )

    @property
    def has_cells(self) -> bool:
        """Return whether each cell's value is known: it is held as entries, or its sketch keeps every entry."""
        return isinstance(self.form, Entries) or self.spec.keeps_every_entry

    @property
    def typical(self) -> float:
        """Return the size of a typical delta, which a few huge ones do not move."""
        return self.grain.typical(self.updates)

    @property
    def terms(self) -> int:
        """Return the most deltas that were added to cells. An update to a symmetric matrix is added to two."""
        return self.updates * (1 + self.spec.symmetric)

    @property
    def most_rank(self) -> int:
        return min(self.terms, *self.spec.lengths)

    @property
    def floor(self) -> float:
        """Return the rounding floor: a singular value of the sketch below it may be nothing but rounding error."""
        if self.rounding == 0 and self.mass < EXACT_LIMIT:
            return 0.0
        return FLOOR_MARGIN * (EPS * self.mass + self.rounding)

    @property
    def largest(self) -> float:
        """Return the magnitude of the largest number that it holds."""
        entries = self.entries
        numbers = self._sketch() if entries is None else entries.deltas
        return max(float(numbers.max(initial=0)), -float(numbers.min(initial=0)))

    @property
    def entries(self) -> Updates | None:
        """Return the non-zero entries, or None once it is a sketch. A symmetric matrix has both triangles here."""
        return self.form.listed() if isinstance(self.form, Entries) else None

    @property
    def known_entries(self) -> Updates | None:
        """Return the entries without rounding residues, or None if the cells are no longer known."""
        return self.entries_and_residues()[0] if self.has_cells else None

    def entries_and_residues(self) -> tuple[Updates, Updates]:
        """Split the non-zero cells into real entries and rounding residues. `has_cells` must be true."""
        entries = self.entries
        if entries is None:
            height, width = self.spec.lengths
            values = self._sketch()[: height * width]
            places = np.flatnonzero(values)
            entries = Updates(places // width, places % width, values[places])
        if not self.rounding:
            return entries, entries[:0]
        residues = self.errors.residues_among(entries, min(RESIDUE * self.typical, self.grain.finest / 2))
        return entries[np.delete(np.arange(len(entries)), residues)] if len(residues) else entries, entries[residues]

    def names_for(self, axis: int, indices: Array) -> Names:
        """Return what is known of the names of these rows or columns."""
        parts = self.sample.parts(axis)
        for pairs in (self.survey.held, *self.survey.pending) if self.survey else ():
            if pairs.names:
                parts.append(Keys((pairs.rows, pairs.cols)[axis], np.full(len(pairs), np.inf), pairs.names[axis]))
        return names_among(parts, indices)

    def namer(self, axis: int) -> Callable[[Array], Names] | None:
        """Return `names_for` of one side, or None if its keys are integers."""
        return partial(self.names_for, axis) if self.spec.keys == "text" else None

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
        entries = self.entries
        if entries is None:
            return self
        state = replace(self, form=Entries(entries.in_order()), is_window=False)
        state._sketch()
        return state

    def under(self, limit: int, is_window: bool = False) -> "State":
        """Return a state that shares this one's arrays but has another limit of entries, to be added to a sum."""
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
        if isinstance(batch, Rows) and len(batch) and self.spec.sides[1].whole:
            self._add_row_sums(RowSums.of(batch, self.spec.sides[1].size), 1)
        self.updates += len(batch)
        if isinstance(batch, Updates):
            batch = self._into_entries(batch.mirrored() if self.spec.symmetric else batch)
        if len(batch):
            added = kind_of(self.spec).add(self._sketch(), batch)
            self._count(batch, added)
            self._sample_keys(batch)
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
                cells = Updates.join(self.entries_and_residues())
                errors = errors.with_errors(cells, EPS * abs(gain) * np.abs(cells.deltas, dtype=float))
        form: Entries | Floats
        entries = self.entries
        if entries is None:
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
        """Add updates to the entries until they pass the limit, and return those that are left for the sketch."""
        while len(updates) and isinstance(self.form, Entries):
            count, errors = self.form.add(updates, self.limit)
            mass, inexact = kernel.weigh(frozen(updates.deltas[:count], np.float64))
            self._count(updates[:count], AddResult(mass, inexact + _total(errors), errors))
            self.sample = self.sample.with_names(updates[:count], self._room)
            updates = updates[count:]
            self._keep_within_limit()
        return updates

    def _count(self, batch: Batch, added: AddResult) -> None:
        """Update the mass, rounding, grain and cell errors for a batch whose deltas have just been added."""
        self.mass += added.mass
        self.rounding += added.rounding
        grain = Grain.of(batch) if added.rounding else Grain.of_whole_numbers(len(batch))
        self.grain = self.grain.plus(grain)
        if added.rounding and self.has_cells and isinstance(batch, Updates):
            errors = kernel.inexactness(frozen(batch.deltas, np.float64))
            self._record_errors(batch, errors if added.errors is None else errors + added.errors)

    def _record_errors(self, cells: Updates, errors: Floats | None) -> None:
        if errors is not None:
            self.errors = self.errors.with_errors(cells, errors)

    def _add_noise(self, precision: int, noise: float) -> None:
        """Record an input's precision and noise.

        Whole rows never overlap, so their noise adds in squares. Updates may fall on the same cells, so theirs adds
        linearly.
        """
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
        entries = other.entries
        if entries is None:
            values = self._sketch()
            if rounds and self.floor and self.has_cells:
                self._record_sum_errors(values, sign * other._sketch())
            (np.add if sign > 0 else np.subtract)(values, other._sketch(), out=values)
            if self.survey and other.survey:
                self.survey.merge(other.survey)
            else:
                self.survey = None
            if rounds and self.floor:
                gauge = values[: kind_of(self.spec).gauge]  # in pieces, since a copy of it all may be very large
                pieces = np.split(gauge, range(1 << 20, len(gauge), 1 << 20))
                self.rounding += EPS / 2 * sum(float(np.abs(piece).sum()) for piece in pieces)
        elif sign > 0 and isinstance(self.form, Entries) and isinstance(other.form, Entries) and not len(self.form):
            self.form = other.form.at_rest()
            self._keep_within_limit()
        elif len(entries):
            entries = replace(entries, deltas=float(sign) * entries.deltas)
            if isinstance(self.form, Entries):  # a later entry may cancel an earlier one, so check the limit after
                errors = self.form.add(entries, len(self.form) + len(entries))[1]
                self.rounding += _total(errors)
                self._record_errors(entries, errors)
                self._keep_within_limit()
            else:
                added = kind_of(self.spec).add(self.form, entries)
                self.rounding += added.rounding
                self._record_errors(entries, added.errors)
                self._sample_keys(entries)
                if self.survey:
                    self.survey.add(entries, other.named)
        self._settle_if_due()

    def _record_sum_errors(self, values: Floats, terms: Floats) -> None:
        """Record the errors that adding two sketches will make, if they keep every entry."""
        height, width = self.spec.lengths
        places = np.flatnonzero(terms[: height * width])
        errors = kernel.errors_of_sums(values[places], terms[places])
        self._record_errors(Updates(places // width, places % width, errors), errors)

    def _add_row_sums(self, more: RowSums | None, sign: int) -> None:
        if more and not (self.updates or self.mass):
            self.row_sums = RowSums(sign * more.row, sign * more.fourth, sign * more.zeros)
        else:
            self.row_sums = self.row_sums and more and self.row_sums.plus(more, sign)

    def _keep_within_limit(self) -> None:
        """Convert to a sketch if the entries are past the limit.

        Decimals that cancel leave rounding residues. Those are dropped first, so that they do not force the conversion.
        """
        if isinstance(self.form, Entries) and len(self.form) > self.limit:
            if self.rounding:
                entries, residues = self.entries_and_residues()
                if len(residues):
                    self.form, sizes = Entries(entries), np.abs(residues.deltas, dtype=float)
                    self.rounding += float(sizes.sum())
                    self._record_errors(residues, sizes)
            if len(self.form) > self.limit:
                self._sketch()

    def _sketch(self) -> Floats:
        """Convert the state to a sketch in place, if it is not one yet, and return its values."""
        if isinstance(self.form, Entries):
            kind, entries = kind_of(self.spec), self.form.listed()
            if self.is_window and not (self.spec.traits.takes_rows or self.spec.keeps_every_entry):
                self.survey = Survey.zero(self.spec)
                self.survey.add(entries, self.named)
            self.form = np.zeros(kind.words)
            self.errors = self.errors if self.has_cells else NO_ERRORS
            if len(entries):
                self.rounding += kind.add(self.form, entries).rounding
            # This makes all keys pending, so that those which were kept only for a name can be dropped.
            self.sample = EMPTY + self.sample
            self._sample_keys(entries, kernel.weigh(frozen(entries.deltas, np.float64))[0])
        return self.form

    @property
    def _room(self) -> KeyRoom:
        return key_room(self.spec, self.limit)

    def _sample_keys(self, batch: Batch, mass: float | None = None) -> None:
        salt = hash((self.spec.seed, self.updates))
        self.sample = self.sample.with_draws(batch, self._room, self.mass if mass is None else mass, salt)

    def _settled(self) -> KeySample:
        if not self.sample.pending:
            return self.sample
        entries = self.entries
        is_whole = entries is not None and not self.rounding and self.mass < EXACT_LIMIT
        none_cancelled = is_whole and kernel.weigh(frozen(entries.deltas, np.float64))[0] == self.mass  # type: ignore[union-attr]
        return self.sample.settled(self._room, entries, none_cancelled)

    def _settle_if_due(self) -> None:
        if self.sample.is_due(self._room, ENTRY_BYTES * len(self.form) if isinstance(self.form, Entries) else 0):
            self.sample = self._settled()

    def at_rest(self) -> "State":
        """Return the same state, compacted: without the spare capacity and the pending parts that adding to it left."""
        self.sample, self.survey = self._settled(), self.survey and self.survey.settled()
        self.errors = self.errors.pruned()
        return self.copy() if isinstance(self.form, Entries) else self


def _total(errors: Floats | None) -> float:
    return 0.0 if errors is None else float(errors.sum())


def compile_kernels() -> None:
    """Compile the kernels now, so that the first batches do not wait for the compiler."""
    for count in (1, 8, 1000):  # entries; then few updates to a sketch and many, which take different kernels
        names, state = Names.unknown(count), State.zero(Spec(size=8), limit=1, is_window=True)
        for index_type, delta in product((np.int64, np.uint32), (np.int8(1), 1000.0, 0.1)):  # each has its own code
            indices = np.arange(count, dtype=index_type)
            state.absorb(Updates(indices, indices, np.full(count, delta), names=(names, names)))
            if count == 8:  # a sketch that keeps every entry has a kernel of its own
                State.zero(Spec((8, 8)), limit=0).absorb(Updates(indices, indices, np.full(count, delta)))
