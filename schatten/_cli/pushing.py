"""`schatten push`. All is checked before any is sent, and each batch has a key that a second run repeats."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from schatten._cli.files import InputFile, Inputs
from schatten._cli.flags import ReadAs
from schatten._cli.summing import sum_on_cluster
from schatten._client import Client, Post, Sent
from schatten._wire import posts_of, sketch_post
from sketches.errors import Conflict, NotFound, printable
from sketches.readers.options import Options
from sketches.spec import Spec


@dataclass(frozen=True)
class Push:
    client: Client
    name: str
    inputs: Inputs
    read_as: ReadAs
    key: str | None
    scheduler: str | None

    def run(self, given: dict[str, Any]) -> None:
        push = self._from_cluster if self.scheduler else self._from_here
        try:
            spec = self.client.matrix(self.name)._spec
            spec.require_equal(replace(spec, **given))
        except NotFound:
            self.inputs.with_spec(given, push)
        except Conflict as error:
            raise Conflict(f"{self.name} exists, and {error}: leave out the flag, or choose another name") from None
        else:
            push(spec)

    def _from_cluster(self, spec: Spec) -> None:
        sketch = sum_on_cluster(self.inputs, Options(spec, **vars(self.read_as)), str(self.scheduler))
        paths = sorted(str(Path(path).resolve()) for path in self.inputs.names)
        digest = hashlib.sha256(sketch._state.values.data).hexdigest()  # the tree of sums is fixed
        matrix = self.client.create(self.name, **spec.to_dict())
        sent = matrix._send(iter([sketch_post(sketch._state)]), repr((self.key, paths, digest)))
        self._report(", ".join(self.inputs.names), sent)

    def _from_here(self, spec: Spec) -> None:
        options, earlier = Options(spec, **vars(self.read_as)), Counter[str]()
        for source in self.inputs.files(options):
            for _ in _posts(source, "checking"):
                pass
        matrix = self.client.create(self.name, **spec.to_dict())
        for source in self.inputs.files(options):
            identity = self._identity(source, earlier[source.name])
            earlier[source.name] += 1
            self._report(source.name, matrix._send(_posts(source, "sending"), identity))

    def _identity(self, source: InputFile, earlier: int) -> str:
        """The same bytes from a pipe are a new input each time, unless a key says otherwise."""
        origin = Path(source.name).resolve() if Path(source.name).is_file() else self.key or uuid.uuid4()
        base, columns, *others = vars(self.read_as).values()
        return repr((self.key, str(origin), earlier, source.digest(), base, columns, *filter(None, others)))

    def _report(self, source: str, sent: Sent) -> None:
        line = f"{printable(source)}: {sent.accepted - sent.repeated:,} updates added to {self.name}"
        if sent.repeated:
            line += f"; {sent.repeated:,} were there from an earlier push (a new --key would add them again)"
        print(line, flush=True)


def _posts(source: InputFile, doing: str) -> Iterator[Post]:
    state = source.sketch()
    return posts_of(source.batches(doing)) if state is None else iter([sketch_post(state)])
