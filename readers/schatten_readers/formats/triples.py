"""A fast path for a few updates in the API's own JSON form, which leaves nothing to infer.

Recognising the format and sniffing the columns take five times as long as the rest of such a body. A body that is not
plainly in this form, or is invalid, is left to the other readers, so every note and error comes from them.
"""

import re
from contextlib import suppress

from schatten_readers.decode.checks import checked
from schatten_readers.formats.json_values import loads
from schatten_readers.options import Options
from schatten_readers.records import numbered
from schatten_sketches.arrays import Bytes
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput

MAX_BYTES = 1 << 12
MEDIA_TYPES = ("", "application/json", "application/x-www-form-urlencoded")  # the last is curl's default

_INDEX, _NAME = rb"\d+", rb'"[^"\\-][^"\\]*"'  # a dash may mean "no value"
_DELTA = rb"-?\d{1,7}(?:\.\d+)?"  # a longer one may be a time


def _document(key: bytes) -> re.Pattern[bytes]:
    triple = rb"\[%b, ?%b, ?%b\]" % (key, key, _DELTA)
    return re.compile(rb'\{"updates": ?\[%b(?:, ?%b)*\]\}\n?' % (triple, triple))


_OF_INDICES, _OF_NAMES = _document(_INDEX), _document(_NAME)


def plain_triples(data: Bytes, options: Options) -> Updates | None:
    """Return the updates of {"updates": [[row, col, delta], …]}, or None if the other readers must read it.

    That includes any body for which an option affects the reading. The notes get no description of the reading.
    """
    is_given = (
        options.columns or options.layout or options.pattern or options.has_expressions or options.content_encoding
    )
    is_short = len(data) <= min(MAX_BYTES, options.limit or MAX_BYTES)
    form = _OF_NAMES if options.text else _OF_INDICES
    if (
        is_short
        and not is_given
        and options.media_type in MEDIA_TYPES
        and options.encoding in (None, "utf-8")
        and form.fullmatch(data)
    ):
        with suppress(InvalidInput):
            rows, cols, deltas = zip(*loads(data)["updates"], strict=True)
            return checked(rows, cols, deltas, options, numbered("item"))
    return None
