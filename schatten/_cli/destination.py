"""The matrix that `push` sends to, which it creates if need be."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from schatten._cli import flags
from schatten._client import Client
from schatten._client.sending import windowing_of
from schatten_readers.options import Options
from schatten_readers.read_as import ReadAs
from schatten_sketches.errors import Conflict, InvalidInput, NotFound
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import time_of, written_duration
from schatten_sketches.timeline.windows import DEFAULT_KEEP, MAX_WINDOWS, Windowing, require_windows


class Destination:
    def __init__(
        self, client: Client, name: str, fields: dict[str, Any], read_as: ReadAs, timing: flags.Timing
    ) -> None:
        """`fields` holds the fields of the spec that the user gave."""
        self._client, self._timing, self.fields = client, timing, fields
        self.name, self.target = name, client.matrix(name)._target
        self.read_as, self._given = read_as, read_as.given()
        """The reading options. Once the matrix is found, they include its stored ones."""
        self.windowing: Windowing | None = None
        self.max_entries: int | None = None
        self.has_been_found = False

    def spec(self) -> Spec | None:
        """Return the matrix's spec, or None if it does not exist. Raise `Conflict` if it disagrees with the flags."""
        target = self.target
        try:
            self._resolve_windowing(windowing_of(target.info()), exists=True)
            target.spec.require_equal(replace(target.spec, **self.fields))
        except NotFound:
            if self.has_been_found:
                raise
            self._resolve_windowing(None, exists=False)
            return None
        except Conflict as error:
            raise Conflict(f"{self.name} exists, and {error}: leave out the flag, or choose another name") from None
        self.read_as = ReadAs(**target.reading(self._given))
        self.max_entries, self.has_been_found = target.description.get("max_entries"), True
        return target.spec

    def new_spec(self) -> tuple[Spec, bool]:
        return Spec.of(self.fields), "keys" not in self.fields

    def _resolve_windowing(self, own: Windowing | None, exists: bool) -> None:
        window, keep = self._timing.window, self._timing.keep
        self.windowing = own
        if window or (own and keep):
            self.windowing = Windowing.of(window or (own and own.seconds), keep or (own.keep if own else DEFAULT_KEEP))
            if exists and not (own and own.seconds == self.windowing.seconds):
                raise Conflict(f"its window is {written_duration(own.seconds)}" if own else "it has no windows")
        if self._timing.time or keep:
            require_windows(self.windowing, self.name, "--time" if self._timing.time else "--keep")

    def options(self, spec: Spec) -> Options:
        options = Options(spec, **vars(self.read_as))
        return options.with_windows(time.time(), self._timing.time) if self.windowing else options

    def listed_sources(self) -> list[dict[str, Any]]:
        return self.target.sources(with_state=True) if self.has_been_found else []

    def create(self, spec: Spec, windows: int) -> None:
        """Create the matrix, with a `keep` large enough for an input of `windows` windows.

        If it exists, only `keep` is changed, and only if the user gave it.
        """
        keep, window = self._timing.keep, self.windowing.seconds if self.windowing else None
        if not self.has_been_found and keep is None and windows > DEFAULT_KEEP:
            keep = min(windows, MAX_WINDOWS)
        if not self.has_been_found or keep not in (None, self.target.description["keep"]):
            self._client.create(self.name, window=window, keep=keep, **spec.to_dict())

    def warn_of_dropped_windows(self, windows: set[int]) -> None:
        """Warn if the matrix has dropped any of the windows that were sent, which are given by number."""
        if not (self.windowing and windows):
            return
        info = self.target.info()
        if info["since"] and min(windows) * self.windowing.seconds < time_of(info["since"]):
            print(
                f"{self.name} has dropped its windows before {info['since']}, so those updates count in its total "
                f"alone: to have them all, push to a new matrix with enough --keep (this one has {info['keep']:,})",
                file=sys.stderr,
            )


@contextmanager
def spec_fixed() -> Iterator[None]:
    """Remove from an error the suggestions that would change the spec, since the matrix already exists."""
    try:
        yield
    except InvalidInput as error:
        suggestions = [suggestion for suggestion in error.suggestions if not suggestion.options.keys() & vars(Spec())]
        if len(suggestions) == len(error.suggestions):
            raise
        raise InvalidInput(f"{error.cause} (for another spec, choose a new name)", *suggestions) from None
