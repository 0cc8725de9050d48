"""Recognises which records of a file have been sent, whatever the file's format.

A record is an update or a row as it was read, so a file that is written anew with more records is still recognised.
The service stores these hashes, so later releases must compute the same ones.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xxhash

from schatten_readers.decode.keys import indexed
from schatten_sketches.arrays import Array, Words
from schatten_sketches.batch import NO_TIME, Batch, Rows
from schatten_sketches.hashing import GAMMA, draw
from schatten_sketches.state import State

SAMPLE = 7  # hashes of runs in a sample, besides that of the first run
RUN = 8  # consecutive records in a run. Unrelated files may well share one record without a time, but hardly this many


class Fingerprint(NamedTuple):
    """Identifies a collection of records, whatever their order."""

    records: int = 0
    digest: int = 0
    """The sum of their hashes, modulo 2^64."""


class Contents(NamedTuple):
    fingerprint: Fingerprint = Fingerprint()
    sample: tuple[int, ...] = ()
    """The hash of its first run of records, and then the smallest hashes of the others, which are a random sample."""

    def with_batch(self, batch: Batch | State, hashes: Words) -> "Contents":
        runs = runs_of(batch, hashes)
        smallest = np.partition(runs, SAMPLE)[:SAMPLE] if len(runs) > SAMPLE else runs
        return self.plus(
            Contents(Fingerprint(len(hashes), int(hashes.sum())), (*runs[:1].tolist(), *smallest.tolist()))
        )

    def plus(self, later: "Contents") -> "Contents":
        own, theirs, sample = self.fingerprint, later.fingerprint, self.sample + later.sample
        fingerprint = Fingerprint(own.records + theirs.records, (own.digest + theirs.digest) % 2**64)
        return Contents(fingerprint, (*sample[:1], *sorted(set(sample[1:]))[:SAMPLE]))


def runs_of(batch: Batch | State, hashes: Words) -> Words:
    """Return a hash for each run of records in a batch. A record with a time is a run by itself."""
    if not isinstance(batch, State) and batch.times is not None:
        return hashes
    count = max(len(hashes) - RUN + 1, 0)
    runs = hashes[:count].copy()
    for offset in range(1, RUN):
        runs *= GAMMA
        runs += hashes[offset : offset + count]
    return runs


def hashed(
    batches: Iterable[Batch | State], key: str | None, cuts: Iterable[int] = ()
) -> Iterator[tuple[Batch | State, Words]]:
    """Yield the batches with a hash for each record. A sketch is one record.

    A batch is cut wherever the count of records so far is one of `cuts`. The hashes depend on the push's `key`.
    """
    seed, cuts, first = xxhash.xxh3_64_intdigest(repr(key).encode()), sorted(set(cuts)), 0
    for batch in batches:
        hashes = _hashes_of(batch, seed)
        inner = [cut - first for cut in cuts if first < cut < first + len(hashes)]
        if inner and not isinstance(batch, State):
            yield from ((batch[start:end], hashes[start:end]) for start, end in pairwise([0, *inner, len(hashes)]))
        elif len(hashes):
            yield batch, hashes
        first += len(hashes)


def _hashes_of(batch: Batch | State, seed: int) -> Words:
    if isinstance(batch, State):
        return np.array([xxhash.xxh3_64_intdigest(batch.values.data, seed ^ batch.updates)], np.uint64)
    if isinstance(batch, Rows):
        columns = [np.array([xxhash.xxh3_64_intdigest(row) for row in _bytes_of_rows(batch)], np.uint64)]
    else:
        updates = indexed(batch)
        columns = [_words(updates.rows, np.int64), _words(updates.cols, np.int64), _words(updates.deltas, np.float64)]
    hashes = np.full(len(batch), seed, np.uint64)
    for column in (*columns, _words(np.full(1, NO_TIME) if batch.times is None else batch.times, np.int64)):
        hashes = draw(hashes, column)
    return hashes


def _words(column: Array, widest: type) -> Words:
    """Return the bits of a column in a type that does not depend on the values beside it."""
    return column.astype(widest, copy=False).view(np.uint64)


def _bytes_of_rows(rows: Rows) -> Iterator[bytes]:
    values = rows.values.astype(np.float64, copy=False)
    if rows.starts is None:
        return (row.tobytes() for row in values)
    indices = rows.indices.astype(np.int64, copy=False)
    return (indices[a:b].tobytes() + values[a:b].tobytes() for a, b in pairwise(rows.starts.tolist()))
