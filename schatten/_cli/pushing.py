"""`schatten push`. Each batch has a key that a second run repeats."""

import sys
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from schatten._cli import flags
from schatten._cli.files import InputFile, Inputs
from schatten._cli.summing import on_cluster
from schatten._client import Client
from schatten._client.sending import Checked, windowing_of
from schatten._client.target import Post, Sent, Target
from schatten._client.wire import posts_of, sketch_post
from sketches.errors import Conflict, InvalidInput, NotFound, printable
from sketches.readers.options import Options
from sketches.spec import Spec
from sketches.timeline.times import LATEST, time_of, written_duration
from sketches.timeline.windows import DEFAULT_KEEP, Windowing, require_windows


@dataclass
class Push:
    client: Client
    name: str
    inputs: Inputs
    read_as: flags.ReadAs
    timing: flags.Timing
    key: str | None
    scheduler: str | None
    _windowing: Windowing | None = None
    _earliest: int = LATEST
    _max_entries: int | None = None

    def run(self, given: dict[str, Any]) -> None:
        push, target = self._from_cluster if self.scheduler else self._from_here, self.client.matrix(self.name)._target
        try:
            self._settle_windows(windowing_of(target.description), exists=True)
            target.spec.require_equal(replace(target.spec, **given))
            self.read_as = flags.ReadAs(**target.reading(self.read_as.given()))
            self._max_entries = target.description.get("max_entries")
        except NotFound:
            self._settle_windows(None, exists=False)
            self.inputs.with_spec(given, push)
        except Conflict as error:
            raise Conflict(f"{self.name} exists, and {error}: leave out the flag, or choose another name") from None
        else:
            with _spec_fixed():
                push(target.spec)
        self._say_what_was_not_kept(target)

    def _settle_windows(self, own: Windowing | None, exists: bool) -> None:
        window, keep = self.timing.window, self.timing.keep
        self._windowing = own
        if window or (own and keep):
            self._windowing = Windowing.of(window or (own and own.seconds), keep or (own.keep if own else DEFAULT_KEEP))
            if exists and not (own and own.seconds == self._windowing.seconds):
                raise Conflict(f"its window is {written_duration(own.seconds)}" if own else "it has no windows")
        if self.timing.time or keep:
            require_windows(self._windowing, self.name, "--time" if self.timing.time else "--keep")

    def _options(self, spec: Spec) -> Options:
        options = Options(spec, **vars(self.read_as))
        return options.with_windows(time.time(), self.timing.time) if self._windowing else options

    def _created(self, spec: Spec) -> Target:
        window = self._windowing.seconds if self._windowing else None
        return self.client.create(self.name, window=window, keep=self.timing.keep, **spec.to_dict())._target

    def _from_cluster(self, spec: Spec) -> None:
        paths = sorted(str(Path(path).resolve()) for path in self.inputs.names)
        with on_cluster(self.inputs, self._options(spec), str(self.scheduler)) as bulk:
            posts = bulk.posts(self._windowing, self._max_entries)
            sent = self._created(spec).send(posts, repr((self.key, paths, bulk.digest)))
        self._earliest = bulk.earliest
        self._report(", ".join(self.inputs.names), sent)

    def _from_here(self, spec: Spec) -> None:
        options, earlier = self._options(spec), Counter[str]()
        tables = (source for source in self.inputs.files(options) if source.sketch() is None)
        checked = Checked(batch for source in tables for batch in source.batches("checking"))
        self._earliest = checked.earliest if options.time is None else options.time
        target = self._created(spec)
        for source in self.inputs.files(options):
            identity = self._identity(source, earlier[source.name])
            earlier[source.name] += 1
            self._report(source.name, target.send(self._posts(source), identity))

    def _posts(self, source: InputFile) -> Iterator[Post]:
        if (state := source.sketch()) is not None:
            return iter([sketch_post(state, source.options.time)])
        return posts_of(source.batches("sending"), self._windowing, source.options.time)

    def _identity(self, source: InputFile, earlier: int) -> str:
        """The same bytes from a pipe are a new input each time, unless a key says otherwise."""
        origin = Path(source.name).resolve() if Path(source.name).is_file() else self.key or uuid.uuid4()
        how = self.read_as
        further = filter(None, (how.layout, how.time_format, how.skip_bad_lines, source.options.time, how.pattern))
        return repr((self.key, str(origin), earlier, source.digest(), how.base, how.columns, *further))

    def _report(self, source: str, sent: Sent) -> None:
        line = f"{printable(source)}: {sent.accepted - sent.repeated:,} updates added to {self.name}"
        if sent.repeated:
            line += f"; {sent.repeated:,} were there from an earlier push (a new --key would add them again)"
        print(line, flush=True)

    def _say_what_was_not_kept(self, target: Target) -> None:
        if self._windowing and (info := target.info())["since"] and self._earliest < time_of(info["since"]):
            print(
                f"{self.name} has dropped its windows before {info['since']}, so those updates count in its total "
                f"alone: to have them all, push to a new matrix with enough --keep (this one has {info['keep']:,})",
                file=sys.stderr,
            )


@contextmanager
def _spec_fixed() -> Iterator[None]:
    """Leave out of an error the cures that change the spec, since the matrix exists."""
    try:
        yield
    except InvalidInput as error:
        cures = [cure for cure in error.cures if not cure.options.keys() & vars(Spec())]
        if len(cures) == len(error.cures):
            raise
        raise InvalidInput(f"{error.cause} (for another spec, choose a new name)", *cures) from None
