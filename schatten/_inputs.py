"""The arguments of `update`, which are the same for a local sketch and a remote matrix."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers import binary, blamed, read_columns, read_object
from sketches.readers.checks import Options


def batches_of(rows: Any, cols: Any, deltas: Any, options: Options) -> Iterator[Updates]:
    if cols is not None:
        return iter([read_columns(rows, cols, deltas, options)])
    if deltas is not None:
        raise InvalidInput("deltas need cols: pass rows, cols and deltas, or one source alone")
    return read_object(rows, options)


@contextmanager
def rereadable(source: Any) -> Iterator[Callable[[], Any]]:
    """Yields a way to get the source from its start, time and again. A pipe goes to a temporary file."""
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike) and Path(source).exists() and not Path(source).is_file():
            with blamed(source):
                source = stack.enter_context(Path(source).open("rb"))
        if hasattr(source, "read"):
            spool = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            shutil.copyfileobj(binary(source), spool)
            spool.name = getattr(source, "name", "<stream>")

            def rewound() -> Any:
                spool.seek(0)
                return spool

            yield rewound
        else:
            is_stream = hasattr(source, "read_all")  # of Arrow record batches
            source = source.read_all() if is_stream else source
            yield lambda: source
