"""Finds the keys and the entries that a matrix's `ignore` rules match."""

import ipaddress
import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_sketches.arrays import Array
from schatten_sketches.hashing import indices_of_texts
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.hashing.names import Names
from schatten_sketches.settings import Pattern, Rule, is_glob, network_of

_IPV4 = r"^(?:::ffff:)?(?P<a>\d{1,3})\.(?P<b>\d{1,3})\.(?P<c>\d{1,3})\.(?P<d>\d{1,3})$"
GLOBS_AT_ONCE = 50  # in one regular expression


class Candidates:
    """Some distinct keys of one side. Their names are fetched only if a pattern needs them."""

    def __init__(self, indices: Array, names: Callable[[Array], Names] | None) -> None:
        """`names` is None for integer keys."""
        self._indices, self._names = indices.astype(np.int64), names

    def matching(self, patterns: Sequence[Pattern | None]) -> Array:
        """Say of each key whether any of the patterns matches it. None matches every key."""
        if None in patterns:
            return np.ones(len(self._indices), bool)
        texts = [str(pattern) for pattern in patterns]
        globs = [re.escape(text).replace(r"\*", ".*").replace(r"\?", ".") for text in texts if is_glob(text)]
        found = np.isin(self._indices, self._exact(texts))
        for start in range(0, len(globs), GLOBS_AT_ONCE):
            regex = f"(?s)^(?:{'|'.join(globs[start : start + GLOBS_AT_ONCE])})$"
            found |= pc.match_substring_regex(self._texts, regex).fill_null(False).to_numpy(zero_copy_only=False)
        for network in filter(None, map(network_of, texts)):
            is_address, high, low = self._ipv4 if network.version == 4 else self._ipv6
            (first, last) = (divmod(int(end), 2**64) for end in (network.network_address, network.broadcast_address))
            found |= is_address & (first[0] <= high) & (high <= last[0]) & (first[1] <= low) & (low <= last[1])
        return found

    def _exact(self, texts: list[str]) -> Array:
        if self._names is None:
            return np.array([int(text) for text in texts if not is_glob(text)], np.int64)
        return indices_of_texts(texts)

    @cached_property
    def _texts(self) -> pa.Array:
        """A name that is not known is null."""
        if self._names is None:
            return pa.array(self._indices).cast(pa.string())
        names = self._names(self._indices).packed()
        texts = pa.LargeStringArray.from_buffers(len(names), pa.py_buffer(names.offsets), pa.py_buffer(names.utf8))
        return pc.if_else(pa.array(names.lengths > 0), texts, None)

    @cached_property
    def _ipv4(self) -> tuple[Array, Array, Array]:
        """Say which keys are IPv4 addresses, and return the high and the low word of each."""
        parts = pc.extract_regex(self._texts, _IPV4).flatten()
        octets = np.array([part.cast(pa.int64()).fill_null(256).to_numpy() for part in parts])
        low = (256 ** np.arange(3, -1, -1) @ octets).astype(np.uint64)
        return octets.max(axis=0) < 256, np.zeros_like(low), low

    @cached_property
    def _ipv6(self) -> tuple[Array, Array, Array]:
        is_address, words = np.zeros(len(self._indices), bool), np.zeros((2, len(self._indices)), np.uint64)
        places = np.flatnonzero(pc.match_substring_regex(self._texts, ":.*:").fill_null(False))
        for place, text in zip(places.tolist(), self._texts.take(places).to_pylist(), strict=True):
            try:
                words[:, place], is_address[place] = divmod(int(ipaddress.IPv6Address(text)), 2**64), True
            except ValueError:
                continue
        return is_address, words[0], words[1]


NamesOf = Callable[[Array], Names] | None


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
