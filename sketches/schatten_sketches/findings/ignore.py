"""Finds the entries that a matrix's `ignore` rules match."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.findings.finding import Finding, Key
from schatten_sketches.hashing import indices_of_texts
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.hashing.names import Names
from schatten_sketches.patterns import Pattern, is_index
from schatten_sketches.patterns.matching import Candidates, NamesOf, spellings
from schatten_sketches.settings import Rule
from schatten_sketches.spec import INDEX_LIMIT, Spec


def in_force(rules: Sequence[Rule], time: int, spec: Spec) -> list[Rule]:
    """Return the rules for a window that begins at this time, with their mirror images in a symmetric matrix."""
    current = [rule for rule in rules if rule.until is None or time < rule.until]
    return current + [Rule(rule.col, rule.row) for rule in current if spec.symmetric]


def ignored(rules: Sequence[Rule], rows: Array, cols: Array, names: tuple[NamesOf, NamesOf]) -> Array:
    """Say of each entry whether a rule matches it."""

    def matcher(axis: int, indices: Array) -> Callable[[Sequence[Pattern | None]], Array]:
        firsts, numbers = distinct(indices)
        candidates = Candidates(indices[firsts], names[axis])
        return lambda patterns: candidates.matching(patterns)[numbers]

    in_rows, in_cols = matcher(0, rows), matcher(1, cols)
    found = in_rows([rule.row for rule in rules if rule.col is None])
    found |= in_cols([rule.col for rule in rules if rule.row is None])
    both = [rule for rule in rules if None not in (rule.row, rule.col)]
    if both:
        # Each of these rules is tried by itself, so first narrow the entries to those that any of them might match.
        places = np.flatnonzero(in_rows([rule.row for rule in both]) & in_cols([rule.col for rule in both]) & ~found)
        in_rows, in_cols = matcher(0, rows[places]), matcher(1, cols[places])
        for row in {rule.row for rule in both} if len(places) else ():
            found[places] |= in_rows([row]) & in_cols([rule.col for rule in both if rule.row == row])
    return found


def covers(rules: Sequence[Rule], finding: Finding, spec: Spec) -> bool:
    """Say whether the rules match every pair of a finding's keys. This serves where its window is no longer kept."""
    if not (rules and finding.side):
        return False
    pairs = product(finding.rows or [None], finding.cols or [None])
    (rows, row_names), (cols, col_names) = (_indices_and_names(keys, spec) for keys in zip(*pairs, strict=True))
    return bool(ignored(rules, rows, cols, (row_names, col_names)).all())


def rules_on(rules: Sequence[Rule], axis: int, key: str, time: int, spec: Spec) -> list[Rule]:
    """Return the rules that name a key on one side, in a window that begins at this time.

    The key may be in any form in which it is shown, or be one of the patterns itself.
    """
    index = int(key) if is_index(key, INDEX_LIMIT) else None
    forms: Sequence[Key] = spellings(key) if spec.keys == "text" else [index]
    candidates = Candidates(*_indices_and_names(forms, spec))

    def names_it(rule: Rule) -> bool:
        patterns = [one for own in in_force([rule], time, spec) if (one := (own.row, own.col)[axis]) is not None]
        return key in map(str, patterns) or (None not in forms and bool(candidates.matching(patterns).any()))

    return list(filter(names_it, rules))


def _indices_and_names(keys: Sequence[Key], spec: Spec) -> tuple[Array, NamesOf]:
    if spec.keys != "text":
        return np.array([-1 if key is None else key for key in keys]), None
    texts = [str(key or "") for key in keys]
    indices, encoded = indices_of_texts(texts), [text.encode() for text in texts]
    names = Names.of(np.frombuffer(b"".join(encoded), np.uint8), np.array(list(map(len, encoded))))
    places = {index: place for place, index in enumerate(indices.tolist())}
    return indices, lambda wanted: names[np.array([places[index] for index in wanted.tolist()], np.int64)]
