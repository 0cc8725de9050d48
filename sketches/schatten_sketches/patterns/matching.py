"""Finds the keys that a pattern matches: a key in any form in which it is shown, a glob or a network."""

import ipaddress
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput
from schatten_sketches.hashing import indices_of_texts
from schatten_sketches.hashing.names import CUT, MIN_CUT, Names
from schatten_sketches.patterns import SURROGATE, Pattern, is_glob, network_of

_IPV4 = r"^(?:::ffff:)?(?P<a>\d{1,3})\.(?P<b>\d{1,3})\.(?P<c>\d{1,3})\.(?P<d>\d{1,3})$"
GLOBS_AT_ONCE = 50  # in one regular expression
_ESCAPE = re.compile(r"\\(?:x([0-9a-f]{2})|u([0-9a-f]{4})|U(00[01][0-9a-f]{5})|u\{([0-9a-f]{1,5})\}|([nrt]))")
_DISARMED_FORMULA = re.compile(r"""(?:^|(?<=[,; ]))'(?=[-=+@"])""")

NamesOf = Callable[[Array], Names] | None
"""Gives the names of some indices. It is None for integer keys."""


def spellings(text: str) -> list[str]:
    """Return a text, and what it was if the command line or the dashboard has escaped it."""

    def character(escape: re.Match[str]) -> str:
        code = escape[escape.lastindex or 0]
        return {"n": "\n", "r": "\r", "t": "\t"}.get(code) or chr(min(int(code, 16), 0x10FFFF))

    plain = _ESCAPE.sub(character, _DISARMED_FORMULA.sub("", text))
    return [text] if plain == text or SURROGATE.search(plain) else [text, plain]


def _is_matched_by_name(text: str) -> bool:
    """Say whether it is a glob, or a name that was cut and so no longer hashes to its key."""
    return is_glob(text) or (text.endswith(CUT) and len(text.encode()) >= MIN_CUT)


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    with suppress(InvalidInput):
        return network_of(text)
    return None


def is_literal(pattern: str) -> bool:
    """Say whether a pattern can match only the key that is written just so, which its hash finds without names."""
    return len(spellings(pattern)) == 1 and not _is_matched_by_name(pattern) and _network(pattern) is None


class Candidates:
    """Some distinct keys of one side. Their names are fetched only if a pattern needs them."""

    def __init__(self, indices: Array, names: NamesOf) -> None:
        self._indices, self._names = indices.astype(np.int64), names

    def matching(self, patterns: Sequence[Pattern | None]) -> Array:
        """Say of each key whether any of the patterns matches it. None matches every key."""
        if None in patterns:
            return np.ones(len(self._indices), bool)
        texts = [text for pattern in patterns for text in spellings(str(pattern))]
        globs = [
            re.escape(text).replace(r"\*", ".*").replace(r"\?", ".") for text in filter(_is_matched_by_name, texts)
        ]
        found = np.isin(self._indices, self._exact(texts))
        for start in range(0, len(globs), GLOBS_AT_ONCE):
            regex = f"(?s)^(?:{'|'.join(globs[start : start + GLOBS_AT_ONCE])})$"
            found |= pc.match_substring_regex(self._texts, regex).fill_null(False).to_numpy(zero_copy_only=False)
        for network in filter(None, map(_network, texts)):
            is_address, high, low = self._ipv4 if network.version == 4 else self._ipv6
            (first, last) = (divmod(int(end), 2**64) for end in (network.network_address, network.broadcast_address))
            found |= is_address & (first[0] <= high) & (high <= last[0]) & (first[1] <= low) & (low <= last[1])
        return found

    @property
    def are_all_named(self) -> bool:
        return not self._texts.null_count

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
