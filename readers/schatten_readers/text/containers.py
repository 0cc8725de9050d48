"""The logs of containers. Docker wraps each line in JSON, and a CRI runtime puts a time and a stream before it."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from schatten_readers.options import Options
from schatten_readers.skipping import bad_line
from schatten_readers.source import HEAD, Source
from schatten_readers.text import MAX_LINE, Chunk, Cut, after_last_line, chunks, opening
from schatten_sketches.errors import InvalidInput, shown

TIME = "container_time"  # the name of the field that holds the runtime's time

_DOCKER = re.compile(r'\{"log": ?"(.*"stream": ?"std(out|err)", ?"(attrs|time)"|.{3000})')
_CRI = re.compile(r"(?P<time>[0-9]{4}-\S+) (?P<stream>stdout|stderr) (?P<tag>[FP])\S*(?: |$)(?P<text>.*)")

Part = tuple[str, str, str, bool]
"""A time, a stream, some text, and whether that ends its line. A runtime splits a long line into parts."""


def _of_docker(line: str) -> Part | None:
    with suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"log": str(text), "stream": str(stream), "time": str(time)}:
                return time, stream, text.rstrip("\r\n").replace("\n", " "), text.endswith("\n")
    return None


def _of_cri(line: str) -> Part | None:
    found = _CRI.fullmatch(line)
    return found and (found["time"], found["stream"], found["text"], found["tag"] == "F")


def _unwrapper(start: str) -> Callable[[str], Part | None] | None:
    """The first line may have lost its beginning, so the second may decide."""
    first, _, rest = start.partition("\n")
    patterns = ((_DOCKER, _of_docker), (_CRI, _of_cri))
    return next((unwrap for pattern, unwrap in patterns if pattern.match(first) or pattern.match(rest)), None)


def is_wrapped(source: Source, options: Options) -> bool:
    return _unwrapper(opening(source, options)) is not None


def inner_opening(source: Source, options: Options, size: int = HEAD) -> str:
    """Return the first characters that the program itself wrote."""
    start = opening(source, options, size)
    unwrap = _unwrapper(start)
    if not unwrap:
        return start
    parts = filter(None, map(unwrap, start.splitlines()))
    return "".join(text + "\n" * is_last for _, _, text, is_last in parts).lstrip() or start.partition(':"')[2]


def inner_chunks(source: Source, options: Options, cut: Cut = after_last_line) -> Iterator[Chunk]:
    """Yield the text in chunks. In a container's log, each line is unwrapped and keeps its number."""
    unwrap = _unwrapper(opening(source, options))
    return _unwrapped(chunks(source, options), unwrap, options) if unwrap else chunks(source, options, cut)


def _unwrapped(parts: Iterator[Chunk], unwrap: Callable[[str], Part | None], options: Options) -> Iterator[Chunk]:
    unfinished, number = dict[str, str](), 0
    for chunk in parts:
        texts, times = [], list[str | None]()
        for number, line in enumerate(chunk.lines(), chunk.first_line):
            part = unwrap(line)
            if not part and line.strip():
                bad_line(InvalidInput(f"line {number} is not a line of a container's log: {shown(line)}"), options)
            time, stream, text, is_last = part or (None, "", "", True)
            text = unfinished.pop(stream, "") + text
            if not is_last and len(text) < MAX_LINE:
                unfinished[stream], text = text, ""
            texts.append(text)
            times.append(time)
        yield Chunk(chunk.first_line, "\n".join([*texts, ""]).encode(errors="surrogatepass"), times)
    if any(unfinished.values()):
        bad_line(InvalidInput(f"line {number}: the container's log ends within a long line"), options)
