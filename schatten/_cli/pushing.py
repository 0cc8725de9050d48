"""`schatten push`. All is checked before any is sent, and each batch has a key that a second run repeats."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from schatten._cli.files import InputFile, Reading, opened, spec_for
from schatten._client import Client, Post, Sent
from schatten._wire import posts_of, sketch_post
from sketches.errors import Conflict, NotFound, printable
from sketches.readers.checks import Options
from sketches.readers.folders import files_named


def push_files(
    client: Client, name: str, names: list[str], given: dict[str, Any], reading: Reading, key: str | None
) -> None:
    try:
        spec = client.matrix(name)._spec
        spec.require_equal(replace(spec, **given))
    except NotFound:
        spec = spec_for(names, given)
    except Conflict as error:
        raise Conflict(f"{name} exists, and {error}: leave out the flag, or choose another name") from None
    options = reading.options(spec)

    if reading.scheduler:
        sketch = reading.sketch(names, spec)
        paths = sorted(str(Path(path).resolve()) for path in names)
        identity = repr(
            (key, paths, hashlib.sha256(sketch._state.values.data).hexdigest())
        )  # the tree of sums is fixed
        _report(
            name,
            ", ".join(names),
            client.create(name, **spec.to_dict())._send(iter([sketch_post(sketch._state)]), identity),
        )
        return

    paths, earlier = list(files_named(names)), Counter[str]()
    with ExitStack() as stack:
        pipes = [
            None if path != "-" and Path(path).is_file() else stack.enter_context(opened(path, twice=True))
            for path in paths
        ]

        def sources() -> Iterator[tuple[str, InputFile]]:
            """A folder may hold more files than can be open at once."""
            for path, pipe in zip(paths, pipes, strict=True):
                with nullcontext(pipe) if pipe else opened(path) as source:
                    yield path, source

        for _, source in sources():
            for _post in _posts(source, options, "checking"):
                pass
        matrix = client.create(name, **spec.to_dict())
        for path, source in sources():
            # The same bytes from a pipe are a new input each time, unless a key says otherwise.
            origin = Path(path).resolve() if Path(path).is_file() else key or uuid.uuid4()
            identity = repr((key, str(origin), earlier[path], source.digest(), reading.base, reading.columns))
            earlier[path] += 1
            _report(name, source.name, matrix._send(_posts(source, options, "sending"), identity))


def _posts(source: InputFile, options: Options, doing: str) -> Iterator[Post]:
    state = source.sketch(options.spec)
    return posts_of(source.batches(options, doing)) if state is None else iter([sketch_post(state)])


def _report(name: str, source: str, sent: Sent) -> None:
    line = f"{printable(source)}: {sent.accepted - sent.repeated:,} updates added to {name}"
    if sent.repeated:
        line += f"; {sent.repeated:,} were there from an earlier push (a new --key would add them again)"
    print(line, flush=True)
