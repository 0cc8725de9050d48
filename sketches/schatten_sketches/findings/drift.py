"""`drift`: whole rows differ from the *normal* ones, which are those of the earlier windows that were like them.

Six series each measure one departure from the normal, less what chance gives to so few rows: the share of rows that are
all zero, a fall and a rise in the energy of the normal's weakest directions, the direction with the most excess energy
(beyond Wachter's edge), the rows' length, and the mean row. Each is forecast by its own mean.

The normal stops learning during a change, so a slow change stands out in time. One that lasts becomes the new normal,
and the former one is kept, so that a return to it can be told from a further change.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.estimators.gram import Cloud, Whitening
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.calibration import SIGNAL
from schatten_sketches.findings.finding import MIN_HISTORY, Finding
from schatten_sketches.findings.keys import MAX_LEARNED, MEMORY
from schatten_sketches.findings.sentences import Wording, figure, percent
from schatten_sketches.findings.series import SERIES, standardise
from schatten_sketches.kinds import kind_of
from schatten_sketches.kinds.rows import ROW_COUNT, Gram
from schatten_sketches.state import State

WIDEST = 1024  # dimensions in which directions are compared. Wider rows go through a random projection
MIN_ERRORS = (0.03, 0.015, 0.14, 0.015, 0.03, 0.02)  # the least mean error of each series of `_departures`
DEVIATIONS = 4.0  # standard deviations that chance is allowed
TAILS = (0.5, 0.25, 0.1, 0.03)  # the shares of the normal's energy that its weakest directions are taken to have
FEWEST = 8  # windows in the normal before any is compared with it, and in a change before it becomes the normal
PLAIN, CHANGED = 2.5, 5.0  # the z under which a window joins the normal, and that over which it is part of a change
HEAVIEST = 3.0  # times the mean window's weight, which is the most that one has in the normal
FILLING = 0.5  # of the mean window's rows. A window with fewer may hold only the first sender's so far

RECORD = np.dtype([*SERIES, ("level", "f4")])


class Normal(NamedTuple):
    """The rows of some windows. All but `windows` and `rows` are means over the windows."""

    windows: float
    rows: float
    """Their effective number, without the zero rows."""
    zeros: float
    """The share of the rows that are all zero."""
    log_length: float
    """The logarithm of the root mean square length of the others."""
    shape: Array
    """AᵀA over its trace."""
    mean: Array
    """Their mean, in units of their length. It is empty where the width is hashed."""

    @classmethod
    def of(cls, state: State) -> "Normal | None":
        """Describe one sum, unless it has no rows. If they are all zero, its `rows` is 0."""
        count, gram = float(state.values[ROW_COUNT]), _narrow_gram(state)
        cloud, sums = Cloud.of(state, gram), state.row_sums
        if cloud is None:
            return cls(1, 0, 1, 0, gram, np.empty(0)) if count >= 1 else None
        zeros = min(max(sums.zeros, 0), count - 1) if sums else 0
        length = math.sqrt(max(state.values[-1], np.trace(gram) * EPS) / (count - zeros))  # the last value is Σ‖a‖²
        mean = sums.row / (count - zeros) / length if sums else np.empty(0)
        return cls(1, cloud.rows, zeros / count, math.log(length), cloud.shape.astype(np.float32), mean)

    def joined(self, other: "Normal") -> "Normal":
        """Return the rows of both. Each weighs by its rows, but one huge window does not take over."""
        weight = min(other.rows, HEAVIEST * other.windows * self.rows / self.windows)
        share = weight / (self.rows + weight)
        mean = self.mean + share * (other.mean - self.mean) if len(self.mean) == len(other.mean) else other.mean
        zeros = self.zeros + share * (other.zeros - self.zeros)
        log_length = self.log_length + share * (other.log_length - self.log_length)
        shape = self.shape + share * (other.shape - self.shape)
        return Normal(self.windows + other.windows, self.rows + weight, zeros, log_length, shape, mean)


class DriftSignals(NamedTuple):
    signals: Array
    findings: dict[int, Callable[[float], Finding]]
    """For each window that may have a finding, by its place, what makes that from its score."""
    changed: list[int]
    """The numbers of the windows whose normal is a change that has lasted."""


class Drift:
    def __init__(self, saved: dict[str, Array], reference: Normal | None, words: Wording) -> None:
        """A reference with rows takes the place of the normal, and every window that departs from it is reported."""
        self._reference, self._words = reference if reference and reference.rows else None, words
        self._records = saved.get("records", np.zeros(len(MIN_ERRORS), RECORD)).copy()
        self._normal, self._change, self._former = (_loaded(saved, name) for name in ("normal", "change", "former"))

    def saved(self) -> dict[str, Array]:
        saved = {"records": self._records.copy()}
        for name, rows in (("normal", self._normal), ("change", self._change), ("former", self._former)):
            saved |= {f"{name}_{field}": np.asarray(value) for field, value in rows._asdict().items()} if rows else {}
        return saved

    def measure(self, windows: Sequence[Activity], ages: Array) -> DriftSignals:
        measured = DriftSignals(np.zeros((len(windows), 1), SIGNAL), {}, [])
        signals, findings, changed = measured
        signals["repeats"] = self._reference is not None
        for i, window in enumerate(windows):
            own, normal = Normal.of(window.state), self._reference or self._normal
            is_warming_up = ages[i] < MIN_HISTORY and not self._reference
            changed += [window.number] if self._former and not self._reference else []
            if own is None:
                continue
            z = np.zeros(1)
            if normal and (normal.windows >= FEWEST or not is_warming_up):
                departures, sentences = zip(*_departures(own, normal), strict=True)
                before, z = self._records.copy(), _standardise(self._records, np.array(departures), is_warming_up)
                signals["z"][i] = z.max()
                if z.max() > 1:
                    chosen = int(np.argmax(z >= min(z.max(), CHANGED)))  # the first is the plainest to understand
                    is_filling = not self._reference and window.updates < FILLING * normal.rows / normal.windows
                    findings[i] = partial(
                        self._finding, sentences[chosen], int(self._records[chosen]["run"]), is_filling
                    )
                if self._reference and z.max() > CHANGED:
                    self._records[["error", "level", "average_sizes"]] = before[["error", "level", "average_sizes"]]
            if own.rows and not self._reference:
                self._learn(own, 0.0 if is_warming_up else float(z.max()))
        return measured

    def _learn(self, own: Normal, z: float) -> None:
        if z < PLAIN:
            self._normal = self._normal.joined(own) if self._normal else own
        self._change = None if z <= CHANGED else self._change.joined(own) if self._change else own
        if self._change and self._change.windows >= FEWEST:
            has_returned = self._former and self._is_like(self._change, self._former)
            self._former = None if has_returned else self._former or self._normal
            self._normal, self._change = self._change, None
            self._records["averages"] = 0

    def _is_like(self, own: Normal, other: Normal) -> bool:
        departures = np.array([departure for departure, _ in _departures(own, other)])
        return bool((departures - self._records["level"] <= CHANGED * np.array(MIN_ERRORS)).all())

    def _finding(self, sentence: Callable[[], str], run: int, is_filling: bool, score: float) -> Finding:
        lasting = f"; this has lasted for {self._words.during(max(run, 1))}"
        return Finding("drift", score, [], [], sentence() + lasting, None, is_filling)


def _loaded(saved: dict[str, Array], name: str) -> Normal | None:
    fields: list[Any] = [saved.get(f"{name}_{field}") for field in Normal._fields]
    return None if fields[0] is None else Normal(*(one if one.ndim else one.item() for one in fields))


@compiled()
def _standardise(records: Any, departures: Floats, is_warming_up: bool) -> Floats:
    z, max_learned = np.zeros(len(records)), math.inf if is_warming_up else MAX_LEARNED
    for i, record in enumerate(records):
        z[i], learned = standardise(record, max(departures[i], 0) - record["level"], MIN_ERRORS[i], max_learned, MEMORY)
        if z[i] < PLAIN or is_warming_up:
            record["level"] += learned * max(1 / record["count"], 1 / MEMORY)
    return np.maximum(z, 0)


def _departures(own: Normal, normal: Normal) -> list[tuple[float, Callable[[], str]]]:
    """Return how far each measure lies from the normal beyond chance, with what makes its sentence."""
    chance = 1 / math.sqrt(own.rows / (1 - own.zeros) if own.rows else normal.rows / normal.windows)
    zeros = _angle(own.zeros) - _angle(normal.zeros)
    of_zeros = abs(zeros) - DEVIATIONS * chance / 2, partial(_zeros, own.zeros, normal.zeros)
    if not own.rows:
        return [of_zeros, *[(0.0, of_zeros[1])] * (len(MIN_ERRORS) - 1)]
    chance, growth = math.sqrt(1 / own.rows + 1 / normal.rows), own.log_length - normal.log_length

    frame = Whitening.of(normal.shape)
    rotated, edge = frame.rotated(own.shape), frame.edge(own.rows, normal.rows)
    ratios = np.linalg.eigvalsh(frame.ratios(rotated))
    directions = math.log(ratios[-1] / edge), partial(_directions, ratios, edge)

    usual_tails, own_tails = (np.cumsum(energies[::-1]) for energies in (frame.values, np.diagonal(rotated)))
    sizes = np.searchsorted(usual_tails, TAILS).clip(max=max(len(rotated) - 2, 0)) + 1
    shares, usual = own_tails[sizes - 1].clip(0), usual_tails[sizes - 1]
    overfit = math.sqrt(len(rotated) / normal.rows) / 2  # directions that were weak by chance are less so in new rows
    rises = _angle(shares) - _angle(usual)

    def tail(changes: Floats) -> tuple[float, Callable[[], str]]:
        i = changes.argmax()
        return changes[i] - DEVIATIONS * chance / 2, partial(_tail, int(sizes[i]), shares[i], usual[i])

    distance = float(np.linalg.norm(own.mean - normal.mean)) if len(own.mean) == len(normal.mean) else 0.0
    mean = distance - DEVIATIONS * chance / 2, partial(_mean, own.mean, normal.mean, distance)
    length = abs(growth) - DEVIATIONS * chance / 2, partial(_length, math.exp(growth))
    return [of_zeros, tail(-rises), directions, tail(rises - overfit), length, mean]


def _angle(share: Any) -> Any:
    """On this scale a share among n rows has a standard deviation of at most 1 / (2√n), as it does for one-hot rows."""
    return np.arcsin(np.sqrt(np.clip(share, 0, 1)))


def _times(ratio: float) -> str:
    if ratio > 1:
        return f"{figure(float(f'{ratio:.2g}'))} times"
    return f"{percent(ratio) if ratio >= 0.001 else 'under 0.1%'} of"


def _zeros(share: float, usual: float) -> str:
    expected = f"about {percent(usual)}" if usual >= 0.0005 else "none"
    return f"{percent(share)} of the rows are all zero; {expected} were expected"


def _length(ratio: float) -> str:
    return f"The rows have {_times(ratio)} their expected length"


def _directions(ratios: Array, edge: float) -> str:
    count = max(int(np.count_nonzero(ratios > math.sqrt(2) * edge)), 1)
    where = f"{count} new directions, with up to" if count > 1 else "1 new direction, with"
    return f"The rows point in {where} {_times(ratios[-1])} the expected energy"


def _tail(size: int, share: float, usual: float) -> str:
    weakest = f"{size} weakest directions have" if size > 1 else "weakest direction has"
    change = "spread out" if share > usual else "collapsed"
    amount = f"{_times(share / usual)} the expected energy" if usual >= 0.0005 else f"{percent(share)} of the energy"
    return f"The rows have {change}: their {weakest} {amount}"


def _mean(own: Floats, usual: Floats, distance: float) -> str:
    lengths = np.linalg.norm(own), np.linalg.norm(usual)
    turn = math.degrees(math.acos(np.clip(own @ usual / (lengths[0] * lengths[1] or 1), -1, 1)))
    turned = f", and has turned by {turn:.0f}°" if min(lengths) > distance / 4 else ""
    return f"The mean row has moved by {percent(distance)} of a row's length{turned}; it was expected to stay"


def _narrow_gram(state: State) -> Floats:
    """Return AᵀA, or the same of the rows in a random projection that depends only on their width and their hash."""
    kind = kind_of(state.spec)
    assert isinstance(kind, Gram)
    blocks, size = kind.parts(state.values).blocks, kind.side.size
    gram = blocks.transpose(0, 2, 1, 3).reshape(size, size) / kind.side.blocks if not kind.side.whole else blocks[0, 0]
    for _ in range(2 * (size > WIDEST)):  # once for each side
        signs = 1.0 - 2 * (np.random.RandomState(size).randint(2, size=(size, 1)))
        folded = np.zeros((WIDEST, gram.shape[1]))
        for start in range(0, size, WIDEST):
            part = slice(start, start + WIDEST)
            folded[: len(signs[part])] += signs[part] * gram[part]
        gram = folded.T
    return gram
