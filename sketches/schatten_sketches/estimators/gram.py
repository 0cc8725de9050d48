"""AᵀA of a matrix of whole rows, and what follows from it: centring, and how far two clouds of rows lie apart.

A *cloud* is a set of rows, and its *shape* is AᵀA over its trace. That depends on neither their number nor their scale.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schatten_sketches.answer import Answer
from schatten_sketches.arrays import EPS, Floats
from schatten_sketches.batch import Rows
from schatten_sketches.errors import InvalidInput, Unanswerable
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.questions import Distance
from schatten_sketches.spec import Spec
from schatten_sketches.state import State

NO_ROWS = "a distance needs rows on both sides, and one has none, or only zeros"
RIDGE = 0.1  # of a shape's mean eigenvalue. It keeps the ratio finite in a direction that one cloud lacks
PSD_RTOL = 1e-6  # of the trace, by which a shape may miss being semidefinite


def whole_width(spec: Spec, wanted: str) -> int:
    """Return the width of the rows, or refuse a matrix that does not keep their products as they are."""
    if not spec.traits.takes_rows:
        raise InvalidInput(
            f'{wanted} needs whole rows, in a matrix of kind "rows", and this one is of kind "{spec.kind}"'
        )
    if not spec.sides[1].whole:
        width = spec.shape and spec.shape[1]
        suggestion = f"size {width}" if width else "its width in shape, as in [null, 768], and a size of at least that"
        cause = f"{wanted} needs the width to be kept whole, and size {spec.sizes[1]} hashes it"
        raise InvalidInput(f"{cause}: create the matrix with {suggestion}")
    return spec.sides[1].size


def require_comparable(one: Spec, other: Spec, wanted: str) -> None:
    widths = whole_width(one, wanted), whole_width(other, wanted)
    if widths[0] != widths[1]:
        raise InvalidInput("{} needs rows of one width, and these have {} and {}".format(wanted, *widths))


def gram_of(state: State) -> Floats:
    """Return AᵀA. It shares the state's memory, and must not be changed."""
    width = whole_width(state.spec, "the Gram matrix")
    return state.values[: width * width].reshape(width, width)


def centred(state: State) -> State:
    """Return the state of the same rows, each less their mean."""
    width = whole_width(state.spec, "center")
    if not state.mass:
        return state
    if state.row_sums is None:
        raise Unanswerable(
            "some of these rows were stored without their sum, by an earlier release or in a file with "
            "detail=values, so their mean is not known: ask about windows that came later"
        )
    values, total = state.values.copy(), state.row_sums.row
    count = values[ROW_COUNT]
    if count > 0:
        values[: width * width].reshape(width, width)[...] -= np.outer(total / count, total)
        values[-1] -= total @ total / count
    rounding = state.rounding + EPS * state.mass * (1 + math.log2(state.updates + 1))
    return replace(state, form=values, rounding=rounding, row_sums=state.row_sums._replace(row=0 * total))


class Cloud(NamedTuple):
    shape: Floats
    rows: float
    """The effective sample size: the number of rows of equal length that would be as noisy."""
    blur: float
    """Rounding may have moved each of its eigenvalues by this much."""

    @classmethod
    def of(cls, state: State, gram: Floats) -> "Cloud | None":
        """Return the cloud of a state, or None if it is all zero. `gram` is its AᵀA, perhaps in fewer dimensions."""
        trace, count = float(np.trace(gram)), float(state.values[ROW_COUNT])
        if trace <= state.floor or count < 1:
            return None
        if state.row_sums and state.row_sums.fourth > 0:
            count = min(max((trace / math.sqrt(state.row_sums.fourth)) ** 2, 1), count)
        return cls(gram / trace, count, state.floor / trace)


class Whitening(NamedTuple):
    """The frame in which a shape, with its ridge, is the identity."""

    values: Floats
    """The shape's eigenvalues, the largest first."""
    vectors: Floats
    ridge: float

    @classmethod
    def of(cls, shape: Floats) -> "Whitening":
        values, vectors = np.linalg.eigh(shape.astype(float, copy=False))
        return cls(np.maximum(values[::-1], 0), np.ascontiguousarray(vectors[:, ::-1]), RIDGE / len(shape))

    def rotated(self, shape: Floats) -> Floats:
        return self.vectors.T @ shape @ self.vectors

    def ratios(self, rotated: Floats) -> Floats:
        """Return the matrix whose eigenvalues say how many times as much energy another shape has in each direction."""
        scales = (self.values + self.ridge) ** -0.5
        ratios = rotated * scales * scales[:, None]
        ratios[np.diag_indices(len(ratios))] += self.ridge * scales**2
        return ratios

    def directions(self, whitened: Floats) -> Floats:
        """Return the columns that take a row to its coordinates along some of that matrix's eigenvectors."""
        return self.vectors @ (whitened / np.sqrt(self.values + self.ridge)[:, None])

    def edge(self, rows: float, own_rows: float) -> float:
        """Return the largest ratio expected by chance from `rows` rows of the same distribution (Wachter's law)."""
        dimensions = float((self.values / (self.values + self.ridge)).sum())
        theirs, own = dimensions / rows, min(dimensions / own_rows, 0.5)
        return ((1 + math.sqrt(theirs + own - theirs * own)) / (1 - own)) ** 2


def distance(question: Distance, own: State, other: State) -> Answer | None:
    """Return the distance between two matrices' shapes, or None if either has no rows. Its only error is rounding."""
    states = (centred(own), centred(other)) if question.center else (own, other)
    one, two = (Cloud.of(state, gram_of(state)) for state in states)
    if one is None or two is None:
        return None
    width = len(one.shape)
    for cloud in (one, two):
        require_rows(cloud)
    if question.metric == "trace":
        found, gain = float(np.abs(np.linalg.eigvalsh(one.shape - two.shape)).sum()) / 2, width / 2
    else:
        frame = Whitening.of(two.shape)
        found = float(np.abs(np.log(np.linalg.eigvalsh(frame.ratios(frame.rotated(one.shape))))).max())
        gain = width / RIDGE
    error, most = gain * (one.blur + two.blur + 8 * EPS), farthest(question, width)
    found, error = min(float(found * (found > error)), most), float(error)
    return Answer(found, max(found - error, 0.0), min(found + error, most), question.confidence, "exact")


def distance_or_refusal(question: Distance, own: State, other: State) -> Answer | Unanswerable | None:
    try:
        return distance(question, own, other)
    except Unanswerable as refusal:
        return Unanswerable(str(refusal))  # without its traceback, which holds the states


def farthest(question: Distance, width: int) -> float:
    return 1.0 if question.metric == "trace" else math.log(1 + width / RIDGE)


def require_rows(cloud: Cloud | None) -> None:
    """Refuse a cloud that is not semidefinite. None stands for a matrix that is not zero, but has no rows or energy."""
    if cloud:
        width = len(cloud.shape)
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(cloud.shape + min(cloud.blur + PSD_RTOL, RIDGE / width / 2) * np.eye(width))
            return
    raise Unanswerable("rows were taken back that were never added, so what is left is not a set of rows")


def novelty(own: State, normal: State) -> Callable[[Rows], Floats]:
    """Return a function that scores rows by how far they point in the directions that `own` has and `normal` lacks.

    Each direction counts as it does in the ratio of two Gaussians' likelihoods. If none stands out of the noise, the
    strongest alone counts.
    """
    cloud, usual = (Cloud.of(state, gram_of(state)) for state in (own, normal))
    if cloud is None or usual is None:
        raise Unanswerable("novelty compares two sets of rows, and one of these has none")
    frame = Whitening.of(usual.shape)
    ratios, whitened = np.linalg.eigh(frame.ratios(frame.rotated(cloud.shape)))
    new = ratios >= min(frame.edge(cloud.rows, usual.rows), ratios[-1])
    directions, weights = frame.directions(whitened[:, new]), np.maximum(1 - 1 / ratios[new], 0)

    def scores(batch: Rows) -> Floats:
        rows = batch.values.astype(float)
        if batch.starts is not None:
            rows = np.zeros((len(batch), len(directions)))
            np.add.at(rows, (np.repeat(np.arange(len(batch)), batch.lengths), batch.indices), batch.values)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return np.square(rows / np.where(lengths, lengths, 1) @ directions) @ weights

    return scores
