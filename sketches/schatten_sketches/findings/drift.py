"""`drift`: the rows point other ways, whatever their number and length.

A window's shape, which is its AᵀA over the trace, is compared with the *normal* one. Two things count. Some direction
has far more of the energy than is normal, beyond what chance gives to so few rows: a new topic, or another model. Or
the normal shape's weak directions together have far less or far more than their share: a collapse, or noise.

The normal is the mean of the earlier windows that were plainly like it. So it stops following a slow change, which then
stands out in time. A change that has lasted for some hours becomes most of the normal, time and again until it is
plainly normal.

It cannot see a change that keeps the second moments, such as one of every sign, nor a topic that has merely gone. Rows
wider than 1,024, and those whose width is hashed, are compared in a random projection.

>>> from schatten import scan
>>> rng = np.random.default_rng(0)
>>> hours = [rng.normal(size=(1000, 8)) * [1, 1, 1, 1, 1, 1, 1, 3 * (hour == 29)] for hour in range(30)]
>>> rows = {"vector": list(np.concatenate(hours)), "time": np.repeat(3600 * np.arange(30), 1000)}
>>> (finding,) = scan(rows, "1h")[-1]["findings"]
>>> finding["summary"]
'56% of the energy lies in 1 new direction, where 0% is usual'
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.gram import Cloud, Whitening
from schatten_sketches.findings.past.marks import Clock
from schatten_sketches.findings.past.series import RECENT, quantile
from schatten_sketches.findings.sign import Measure, Sign, Wording, figure
from schatten_sketches.kinds import kind_of
from schatten_sketches.kinds.rows import Gram
from schatten_sketches.state import State
from schatten_sketches.timeline.figures import Figures, figures_of

WIDEST = 1024  # dimensions in which shapes are compared
STRONGER = 2.0  # times the energy that chance could give to a direction
TAIL_CHANGE = 1.35  # the factor by which the odds of the weak directions' share must change, beyond chance
DEVIATIONS = 4.0  # by which chance may move that share
TAILS = (0.5, 0.25, 0.1, 0.03)  # the shares of the normal's energy that its weakest directions are taken to have
STEPS, USUAL_STEP = 2.0, 0.9  # a departure must be so many times this quantile of the steps between windows
FEWEST = 8  # windows in the normal before any is compared with it
PLAINLY_NORMAL = 0.5  # the strength under which a window is learned
ADOPTED = 2 / 3  # of the normal is a lasting change, once that is adopted
HEAVIEST = 3.0  # times the mean window's weight, which is the most that one has in the normal
FILLING = 0.5  # of the mean window's rows. With fewer, it may hold only the first sender's so far


class Pool(NamedTuple):
    """The mean shape of some windows."""

    shape: Floats = np.empty((0, 0), np.float32)
    rows: float = 0.0
    """The rows that it is worth."""
    windows: float = 0.0
    rank: float = 0.0
    """The mean of their effective ranks."""

    def joined(self, other: "Pool", share: float | None = None) -> "Pool":
        """By default, the other's share is that of its rows."""
        if not (self.windows and other.windows):
            return self if self.windows else other
        if share is None:
            weight = min(other.rows, HEAVIEST * other.windows * self.rows / self.windows)
            share, count, windows = weight / (self.rows + weight), self.rows + weight, self.windows + other.windows
        else:
            count = 1 / ((1 - share) ** 2 / self.rows + share**2 / other.rows)
            windows = other.windows * count / other.rows
        shape = np.float32(1 - share) * self.shape + np.float32(share) * other.shape
        return Pool(shape, count, windows, (1 - share) * self.rank + share * other.rank)


class Habits(NamedTuple):
    """How the stream's own windows differ from the normal. Each array has a column for each of the two measures."""

    level: Floats = np.zeros(2)
    """The mean over the windows that were learned. Rows that come in bursts, or repeat, raise it above 0."""
    windows: int = 0
    latest: Floats = np.empty((0, 2))

    @property
    def bars(self) -> Floats:
        """They follow the steps from one window to the next, so a slow change does not raise them."""
        steps = np.abs(np.diff(np.maximum(self.latest, self.level), axis=0))
        return np.fmax(np.log([STRONGER, TAIL_CHANGE]), STEPS * quantile(steps, USUAL_STEP))

    def strengths(self, departures: Floats) -> Floats:
        return np.maximum(departures - np.maximum(self.level, 0), 0) / self.bars

    def after(self, departures: Floats, is_learned: bool) -> "Habits":
        """A departure is remembered only as far as its bar, or a few incidents would hide the next."""
        bounded = np.minimum(departures, np.maximum(self.level, 0) + self.bars)
        level = self.level + is_learned * (bounded - self.level) / (self.windows + 1)
        return Habits(level, self.windows + is_learned, np.vstack([self.latest[1 - RECENT :], bounded]))


class Past(NamedTuple):
    normal: Pool = Pool()
    changed: Pool = Pool()
    """The latest windows in a row that were unlike the normal."""
    habits: Habits = Habits()
    is_adopting: bool = False
    """A change has been adopted, and is not yet plainly normal."""


def reference_of(state: State) -> Pool:
    """The effective rank of very wide rows is too dear to find for a sentence."""
    return _pool_of(state, figures_of(state) if state.spec.sides[1].size <= WIDEST else None)


def _pool_of(state: State, figures: Figures | None) -> Pool:
    """Return one sum's shape. It has no windows if the sum has no rows."""
    if (cloud := Cloud.of(state, _narrow_gram(state))) is None:
        return Pool()
    rank = figures.effective_rank.estimate if figures and figures.effective_rank else 0.0
    return Pool(cloud.shape.astype(np.float32), cloud.rows, 1, rank)


def detect(state: State, figures: Figures, past: Past, clock: Clock, reference: Pool | None) -> tuple[list[Sign], Past]:
    """With a reference that has rows, that is the normal, and nothing is learned."""
    own, is_told = _pool_of(state, figures), bool(reference and reference.windows)
    normal = reference if reference and is_told else past.normal
    if not own.windows:
        return [], past
    if not is_told and normal.windows < FEWEST and not (clock.is_judging and normal.windows):
        return [], past._replace(normal=normal.joined(own))
    departures, wordings = _compared(own, normal)
    strengths = past.habits.strengths(departures)
    is_filling = not is_told and own.rows < FILLING * normal.rows / normal.windows
    amount = math.exp(max(departures[1], 0))  # the tail's, which grows with the share of the rows that have changed
    measures = zip((Measure.NEW_DIRECTIONS, Measure.TAIL), strengths.tolist(), wordings, strict=True)
    signs = [Sign(measure, strength, amount, (), wording, is_filling) for measure, strength, wording in measures]
    signs.sort(key=lambda sign: -sign.strength)

    if is_told:
        is_incident = clock.is_judging and strengths.max() > 1
        return signs, past if is_incident else Past(past.normal, habits=past.habits.after(departures, False))
    if strengths.max() < PLAINLY_NORMAL or not clock.is_judging:
        return signs, Past(normal.joined(own), habits=past.habits.after(departures, True))
    changed = past.changed.joined(own) if strengths.max() > 1 or past.is_adopting else Pool()
    after = Past(normal, changed, past.habits.after(departures, False), past.is_adopting)
    has_lasted = changed.windows >= clock.delay
    return signs, Past(normal.joined(changed, ADOPTED), Pool(), after.habits, True) if has_lasted else after


def _compared(own: Pool, normal: Pool) -> tuple[Floats, list[Callable[[], Wording]]]:
    """Return the logarithm of the factor by which each measure departs from the normal beyond chance, and its words."""
    frame = Whitening.of(normal.shape)
    rotated, edge = frame.rotated(own.shape), frame.edge(own.rows, normal.rows)
    excess = math.log(np.linalg.eigvalsh(frame.ratios(rotated))[-1] / edge)

    usual_tails, own_tails = (np.cumsum(energies[::-1]) for energies in (frame.values, np.diagonal(rotated)))
    sizes = np.searchsorted(usual_tails, TAILS).clip(max=max(len(rotated) - 2, 0)) + 1
    shares, usual = own_tails[sizes - 1].clip(0, 1), usual_tails[sizes - 1].clip(0, 1)
    least = sizes * frame.ridge / 30
    changes = np.log((shares + least) / (1 - shares + least) * (1 - usual + least) / (usual + least))
    chance = DEVIATIONS * np.sqrt((0.25 + 2 / sizes) / own.rows) / (1 - usual + least)
    overfit = 3 * math.sqrt(len(rotated) / normal.rows)  # directions that were weak by chance are less so in new rows
    beyond = np.maximum(changes - overfit, -changes) - chance
    worst = beyond.argmax()

    of_new = partial(_new_directions, frame, rotated, edge * math.sqrt(STRONGER))
    of_tail = partial(_tail, own, normal, int(sizes[worst]), float(shares[worst]), float(usual[worst]))
    is_new = excess > math.log(STRONGER) and shares[worst] > usual[worst]  # which is why the weak ones have more
    return np.array([excess, beyond[worst]]), [of_new, of_new if is_new else of_tail]


def _new_directions(frame: Whitening, rotated: Floats, least: float) -> Wording:
    """The energy is that within the space which the new directions span."""
    ratios, whitened = np.linalg.eigh(frame.ratios(rotated))
    new = whitened[:, ratios >= min(least, ratios[-1])] / np.sqrt(frame.values + frame.ridge)[:, None]
    basis = np.linalg.qr(rotated @ new)[0]
    own, usual, count = (
        float((basis * (rotated @ basis)).sum()),
        float(frame.values @ (basis**2).sum(axis=1)),
        len(new.T),
    )
    where = f"{count} new direction{'s' * (count > 1)}"
    return Wording([], [], None, f"{_percent(own)} of the energy lies in {where}, where {_percent(usual)} is usual")


def _tail(own: Pool, normal: Pool, size: int, share: float, usual: float) -> Wording:
    weakest = f"{size} weakest directions hold" if size > 1 else "weakest direction holds"
    moved = f"{weakest} {_percent(share)} of the energy, where {_percent(usual)} is usual"
    is_comparable = own.rows > 2 * len(own.shape) or FILLING < own.rows * normal.windows / normal.rows < 1 / FILLING
    if own.rank and normal.rank and is_comparable and (own.rank < normal.rank) == (share < usual):
        before, after = (figure(float(f"{rank:.3g}")) for rank in (normal.rank, own.rank))
        return Wording(
            [],
            [],
            None,
            f"The effective rank {'fell' if share < usual else 'rose'} from {before} to {after}: the {moved}",
        )
    return Wording([], [], None, f"The {moved}")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 or share < 0.0005 else f"{share:.1%}"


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
            stretch = slice(start, start + WIDEST)
            folded[: len(signs[stretch])] += signs[stretch] * gram[stretch]
        gram = folded.T
    return gram
