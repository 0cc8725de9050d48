"""A sketch in this process."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, islice
from numbers import Real
from typing import Any, Self

import numpy as np

from schatten._inputs import batches_in, batches_of, options_among, options_of, report, rereadable, rows_of
from schatten._local.choice import Choice, with_chosen_spec
from schatten._queries import MatrixQueries
from schatten_readers.compression import packed, unpacked_whole
from schatten_readers.decode.keys import indexed
from schatten_readers.specs import retry_with_text_keys, width_of_vectors
from schatten_sketches.answer import Answer
from schatten_sketches.arrays import Floats
from schatten_sketches.batch import Batch
from schatten_sketches.encoding import file
from schatten_sketches.errors import InvalidInput, Unanswerable
from schatten_sketches.estimators import Answers, gram
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.machine import cores
from schatten_sketches.questions import Distance, Metric, Query
from schatten_sketches.spec import INDEX_LIMIT, KeyType, KindName, Spec, whole_limit, whole_number
from schatten_sketches.state import State, state_bytes
from schatten_sketches.timeline.one_key import Selection, entries_of, noted


class Sketch(MatrixQueries):
    """A matrix, at first zero: its entries while they are few, then a linear sketch. For one thread at a time.

    shape: [rows, cols]; None, for the pair or one side, allows any index below 2^63.
    size: the side of the sketch, or a pair. A side of the matrix that fits is kept whole. By default it is 1024, or
        for wider whole rows their width, up to 4096.
    seed: sketches add up only when all their arguments are equal, apart from `max_entries`.
    max_entries: how many entries it holds before it becomes a sketch. By default, as many as fit in the sketch's size.

    >>> a, b = Sketch(), Sketch()
    >>> a.update([0, 1], [0, 1], [3, 4])
    >>> b.update([1], [1], [4])
    >>> print(a.schatten(2), (a - b).rank())
    5 (exact) 1 (exact)
    """

    def __init__(
        self,
        shape: Sequence[int | None] | None = None,
        size: int | Sequence[int] | None = None,
        seed: int = 0,
        *,
        blocks: int = 4,
        kind: KindName = "general",
        symmetric: bool = False,
        keys: KeyType = "integer",
        max_entries: int | None = None,
    ) -> None:
        fields = {"shape": shape, "blocks": blocks, "seed": seed, "kind": kind, "symmetric": symmetric, "keys": keys}
        spec = Spec.of(fields if size is None else fields | {"size": size})
        self._adopt(State.zero(spec, None if max_entries is None else whole_limit(max_entries)))

    @classmethod
    def of(cls, source: Any, *, max_entries: int | None = None, **options: Any) -> Self:
        """Return the matrix in a source, held as exactly as `schatten estimate` would hold it.

        The source is any that `update` takes. The options are fields of the spec, and those that say how to read it.
        Up to 4 million entries are held, and the keys are text if need be. A dense table with more entries becomes
        whole rows, of kind "rows". To merge sketches, give each the same spec, since these choices may differ.

        >>> print(Sketch.of([("web", "db", 3), ("cron", "vault", 4)]).schatten(1))
        7 (exact)
        """

        def read(choice: Choice) -> State:
            def with_spec(spec: Spec) -> State:
                own = replace(reading.with_empty_notes(), spec=spec)
                state = State.zero(spec, choice.limit if max_entries is None else whole_limit(max_entries))
                for batch in batches_in(again(), own):
                    absorb_on_all_cores(state, indexed(batch))
                    choice.on_batch(state)
                report(own.notes)
                return state

            return retry_with_text_keys(with_spec, Spec.of(choice.fields), lambda: "keys" not in given)

        reading, given = options_among(options), {name: options[name] for name in options.keys() & vars(Spec())}
        with rereadable(source) as again:
            state = with_chosen_spec(
                read, given, reading, lambda own: width_of_vectors(again(), own), may_be_rows=max_entries is None
            )
        return cls._of(state)

    def _adopt(self, state: State) -> None:
        self._state, self._version = state, 0
        self._cached_answers: Answers | None = None

    @classmethod
    def _of(cls, state: State) -> Self:
        sketch = cls.__new__(cls)
        sketch._adopt(state)
        return sketch

    @property
    def spec(self) -> dict[str, Any]:
        """Return the arguments that make another sketch, or a matrix in a service, that adds up with this one."""
        return self._state.spec.to_dict()

    @property
    def updates(self) -> int:
        return self._state.updates

    @property
    def shape(self) -> tuple[int | None, int | None]:
        """Return the rows and the cols. None is a side of any length, but whole rows are counted."""
        state, (rows, cols) = self._state, self._state.spec.shape or (None, None)
        return int(state.values[ROW_COUNT]) if state.spec.traits.takes_rows else rows, cols

    @property
    def nnz(self) -> int | None:
        """Return the count of entries that are not zero, or None if they are no longer known."""
        entries = None if self._state.spec.traits.takes_rows else self._state.known_entries
        return None if entries is None else len(entries)

    @property
    def max_entries(self) -> int:
        """Return the number of entries past which it becomes a sketch, and its answers are no longer exact."""
        return self._state.limit

    def entries(self, row: Any = None, col: Any = None, limit: int | None = None) -> dict[str, Any]:
        """Return the largest `entries` of a row, a col or the whole matrix, their `count`, and whether it is `whole`.

        >>> matrix.entries(row=0)
        {'entries': [{'row': 0, 'col': 0, 'value': 4.0}], 'whole': True, 'count': 1}
        """
        limit = 100 if limit is None else whole_number("limit", limit, 1, INDEX_LIMIT - 1)
        return noted(entries_of(self._state, Selection.of(self._state.spec, row, col), limit))

    def gram(self, *, center: bool = False) -> Floats:
        """Return AᵀA, for whole rows whose width is kept whole."""
        return gram.gram_of(gram.centred(self._state) if center else self._state).copy()

    def distance(self, other: "Sketch", metric: Metric = "trace", *, center: bool = False) -> Answer:
        """Return how far these rows lie from another sketch's, whatever their number and scale.

        "trace" is the share of the energy that has moved. "ratio" sees a small new direction.

        >>> a, b = Sketch((None, 2), kind="rows"), Sketch((None, 2), kind="rows")
        >>> a.append_rows([[1, 0], [0, 1]]), b.append_rows([[5, 0]])
        (None, None)
        >>> round(a.distance(b), 6)
        0.5
        """
        gram.require_comparable(self._state.spec, state_of(other).spec, "a distance")
        answer = gram.distance(Distance(metric, center=center), self._state, other._state)
        if answer is None:
            raise Unanswerable(gram.NO_ROWS)
        return replace(answer, version=self._version)

    def novelty(self, rows: Any, normal: "Sketch") -> Floats:
        """Score each of your rows by how far it points in the directions that this sketch has and `normal` lacks.

        >>> before, after = Sketch((None, 2), kind="rows"), Sketch((None, 2), kind="rows")
        >>> before.append_rows([[1, 0]] * 100), after.append_rows([[1, 0], [0, 1]] * 50)
        (None, None)
        >>> int(after.novelty([[3, 0], [1, 2], [2, 1]], before).argmax())
        1
        """
        gram.require_comparable(self._state.spec, state_of(normal).spec, "novelty")
        score, batches = gram.novelty(self._state, normal._state), rows_of(rows, 1, options_of(self._state.spec, {}))
        return np.concatenate([np.empty(0), *map(score, batches)])

    def update(self, rows: Any, cols: Any = None, deltas: Any = None, **read_as: Any) -> None:
        """Add each delta, 1 by default, to A[row, col]. Bad input changes nothing.

        In place of three sequences, pass one source: a path, an open binary file, a list of triples, a sparse or dense
        array or tensor, a data frame or an Arrow table. Keywords such as `columns`, `where` and `skip_bad_lines` say
        how to read it. A source that could be read in two ways is refused, with the keyword that decides.

        >>> traffic = Sketch(keys="text")
        >>> traffic.update([("web", "db", 30), ("web", "cache", 40)])
        >>> traffic.updates
        2
        """
        options = options_of(self._state.spec, read_as)
        self._absorb(batches_of(rows, cols, deltas, options))
        report(options.notes)

    def append_rows(self, rows: Any, sign: int = 1, **read_as: Any) -> None:
        """Add whole rows to a sketch of kind "rows", or with sign −1 take them back.

        Pass a source as to `update`, or a list in which each row is a list or {"indices": …, "values": …}.

        >>> vectors = Sketch((None, 2), kind="rows")
        >>> vectors.append_rows([[1, 2], [2, 4]])
        >>> int(vectors.rank())
        1
        """
        options = options_of(self._state.spec, read_as)
        self._absorb(rows_of(rows, sign, options))
        report(options.notes)

    def _absorb(self, batches: Iterable[Batch]) -> None:
        batches = iter(batches)
        first = list(islice(batches, 2))
        target = self._state.copy() if len(first) > 1 else self._state  # a later batch may yet be refused
        for batch in chain(first, batches):
            absorb_on_all_cores(target, indexed(batch))
        self._state = target
        self._version += 1
        self._cached_answers = None

    def _answers(self, query: Query) -> list[Any]:
        self._cached_answers = self._cached_answers or Answers(self._state, self._version)
        return self._cached_answers.to(query)

    def __add__(self, other: "Sketch") -> Self:
        return self._of(self._state + other._state) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, zero: int) -> Self:
        """Return a copy for `0 + sketch`, which is how `sum` begins."""
        return self._of(self._state.copy()) if isinstance(zero, int) and zero == 0 else NotImplemented

    def __sub__(self, other: "Sketch") -> Self:
        return self._of(self._state - other._state) if isinstance(other, Sketch) else NotImplemented

    def __mul__(self, factor: float) -> Self:
        if isinstance(factor, bool) or not isinstance(factor, Real):
            return NotImplemented
        return self._of(self._state.scaled(float(factor)).copy())

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    __rmul__ = __mul__
    __array_ufunc__ = None  # makes `numpy_scalar * sketch` call `__rmul__`

    def to_bytes(self, detail: file.Detail = "entries", *, compress: bool = False) -> bytes:
        """Return the sketch file.

        With `detail="values"` it has only the sketch's values. "entries" adds the entries of a small matrix, and "keys"
        also adds keys and names. With `compress`, a matrix of few entries gives a small file, whatever its size.

        >>> Sketch.from_bytes(Sketch(size=64).to_bytes()).spec["size"]
        64
        """
        data = file.to_bytes(self._state, detail)
        return packed(data) if compress else data

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls._of(file.from_bytes(unpacked_whole(data)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes("keys", compress=self._state.entries is not None),)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.spec.items() if value != getattr(Spec, name))
        return f"<Sketch({fields}) of {self.updates:,} updates{_describe_exactness(self._state)}>"


def state_of(other: object) -> State:
    if not isinstance(other, Sketch):
        raise InvalidInput(f"the other side must be a Sketch, not {type(other).__name__}: export() fetches a service's")
    return other._state


def _describe_exactness(state: State) -> str:
    """Describe how near a state is to its limit of entries, for `repr`. Return "" if it has no such limit."""
    if state.spec.traits.takes_rows or state.spec.keeps_every_entry:
        return ""
    entries = state.entries
    if entries is None:
        return f", past its max_entries of {state.limit:,} and so no longer exact"
    return f", exact with {len(entries):,} of at most {state.limit:,} entries"


def absorb_on_all_cores(state: State, batch: Batch) -> None:
    """Add a batch to a state, using several threads if it is large.

    Each extra thread needs its own sketch, which pays off once it has half as many updates as that sketch has words.
    """
    threads = min(cores(), len(batch) // max(state_bytes(state.spec) // 16, 1 << 18))
    if threads < 2:
        state.absorb(batch)
        return
    parts = [state, *(State.zero(state.spec, state.limit) for _ in range(threads - 1))]
    shares = [batch[len(batch) * i // threads : len(batch) * (i + 1) // threads] for i in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(State.absorb, parts, shares))
    for part in parts[1:]:
        state.absorb(part)
