"""The arguments of `update`, which are the same for a local sketch and a remote matrix."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from schatten_readers.inputs import binary, errors_prefixed, read_object
from schatten_readers.notes import Notes
from schatten_readers.objects import read_columns
from schatten_readers.options import Options
from schatten_readers.read_as import READING_OPTIONS
from schatten_readers.rows import rows_in_object
from schatten_sketches.batch import Batch, Rows, Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.kinds import require_takes
from schatten_sketches.spec import Spec

logger = logging.getLogger("schatten")


def options_of(spec: Spec, read_as: dict[str, Any]) -> Options:
    unknown = read_as.keys() - READING_OPTIONS.keys()
    if unknown:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return Options(spec, **read_as)


def options_among(keywords: dict[str, Any]) -> Options:
    """Make options from the fields of a spec and of `ReadAs`, given together."""
    fields = {name: value for name, value in keywords.items() if name in Spec.__dataclass_fields__}
    read_as = {name: value for name, value in keywords.items() if name not in fields}
    return options_of(Spec.of(fields), read_as)


def report(notes: Notes) -> None:
    if notes.note:
        logger.warning("%s", notes.note)


def batches_of(rows: Any, cols: Any, deltas: Any, options: Options) -> Iterator[Updates]:
    require_takes(options.spec, Updates)
    if cols is not None:
        return iter([read_columns(rows, cols, deltas, options)])
    if deltas is not None:
        raise InvalidInput("deltas need cols: pass rows, cols and deltas, or one source alone")
    return read_object(rows, options)


def rows_of(rows: Any, sign: int, options: Options) -> Iterator[Rows]:
    require_takes(options.spec, Rows)
    if sign not in (1, -1):
        raise InvalidInput(f"sign must be 1 or -1, not {sign!r}")
    return (replace(batch, sign=int(sign)) for batch in rows_in_object(rows, options))


def batches_in(source: Any, options: Options) -> Iterator[Batch]:
    """Read one source as whole rows or as updates, whichever the spec takes."""
    return rows_in_object(source, options) if options.spec.traits.takes_rows else read_object(source, options)


@contextmanager
def rereadable(source: Any) -> Iterator[Callable[[], Any]]:
    """Yield a function that returns the source from its start at every call. A pipe is copied to a temporary file."""
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike) and Path(source).exists() and not Path(source).is_file():
            with errors_prefixed(source):
                source = stack.enter_context(Path(source).open("rb"))
        if hasattr(source, "read"):
            spool = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
            shutil.copyfileobj(binary(source), spool)

            def reopened() -> Any:
                """Return a handle of its own, since an earlier reading may still go on."""
                file = stack.enter_context(Path(spool.name).open("rb", buffering=0))
                file.name = getattr(source, "name", "<stream>")
                return file

            yield reopened
        else:
            is_stream = hasattr(source, "read_all")  # of Arrow record batches
            source = source.read_all() if is_stream else source
            yield lambda: source
