"""`schatten push`. Each batch has a key that a second run repeats."""

import sys
import uuid
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from schatten._cli.destination import Destination, spec_fixed
from schatten._cli.files import InputFile, Inputs
from schatten._cli.summing import on_cluster
from schatten._client.sending import Checked
from schatten._client.target import Post, Sent
from schatten._client.wire import posts_of, sketch_post
from sketches.errors import printable
from sketches.readers.specs import fields_for_vectors
from sketches.spec import Spec
from sketches.timeline.times import LATEST, written


@dataclass
class Push:
    destination: Destination
    inputs: Inputs
    key: str | None
    scheduler: str | None
    _earliest: int = LATEST

    def run(self) -> None:
        push = self._from_cluster if self.scheduler else self._from_here
        if (spec := self.destination.spec()) is None:
            self._advise_on_vectors()
            self.inputs.with_spec(self.destination.fields, push)
        else:
            with spec_fixed():
                push(spec)
        self.destination.say_what_was_not_kept(self._earliest)

    def _advise_on_vectors(self) -> None:
        """`scan` chooses the spec for vectors by itself. A matrix outlasts its first file, so here the user does."""
        given = self.destination.fields
        if self.destination.windowing:
            options = self.destination.options(Spec(**given))
            if fields := fields_for_vectors(given, self.inputs.width_of_vectors, options):
                width, size = fields["shape"][1], fields.get("size", Spec.size)
                flags = f"--kind rows --shape -,{width}" + (f" --size {size}" if size != Spec.size else "")
                print(f"if these are embeddings, a matrix with {flags} finds their drift best", file=sys.stderr)

    def _from_cluster(self, spec: Spec) -> None:
        destination, paths = self.destination, sorted(str(Path(path).resolve()) for path in self.inputs.names)
        with on_cluster(self.inputs, destination.options(spec), str(self.scheduler)) as bulk:
            posts = bulk.posts(destination.windowing, destination.max_entries)
            destination.create(spec)
            sent = destination.target.send(posts, repr((self.key, paths, bulk.digest)))
        self._earliest = bulk.earliest
        self._report(", ".join(self.inputs.names), sent)

    def _from_here(self, spec: Spec) -> None:
        options, earlier = self.destination.options(spec), Counter[str]()
        tables = (source for source in self.inputs.files(options) if source.sketch() is None)
        checked = Checked(batch for source in tables for batch in source.batches("checking"))
        self._earliest = checked.earliest if options.time is None else options.time
        self.destination.create(spec)
        for source in self.inputs.files(options):
            identity = self._identity(source, earlier[source.name])
            earlier[source.name] += 1
            self._report(source.name, self.destination.target.send(self._posts(source), identity))

    def _posts(self, source: InputFile) -> Iterator[Post]:
        if (state := source.sketch()) is not None:
            if self.destination.windowing:
                when = (
                    "this moment (--time chooses another)"
                    if source.options.time is None
                    else written(source.options.time)
                )
                print(
                    printable(
                        f"{source.name} is a sketch, which holds no times: it all counts in the window of {when}"
                    ),
                    file=sys.stderr,
                )
            return iter([sketch_post(state, source.options.time)])
        return posts_of(source.batches("sending"), self.destination.windowing, source.options.time)

    def _identity(self, source: InputFile, earlier: int) -> str:
        """The same bytes from a pipe are a new input each time, unless a key says otherwise."""
        origin = Path(source.name).resolve() if Path(source.name).is_file() else self.key or uuid.uuid4()
        how = self.destination.read_as
        further = filter(None, (how.layout, how.time_format, how.skip_bad_lines, source.options.time, how.pattern))
        return repr((self.key, str(origin), earlier, source.digest(), how.base, how.columns, *further))

    def _report(self, source: str, sent: Sent) -> None:
        line = f"{printable(source)}: {sent.accepted - sent.repeated:,} updates added to {self.destination.name}"
        if sent.repeated:
            line += f"; {sent.repeated:,} were there from an earlier push (a new --key would add them again)"
        print(line, flush=True)
