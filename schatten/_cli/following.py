"""`schatten push --follow` and `--resume`."""

import glob
import os
import signal
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from schatten._cli.destination import Destination
from schatten._cli.terminal import progress, say
from schatten._follow.files import is_rotated_form
from schatten._follow.followers import FileFollower, PipeFollower
from schatten._follow.sending import LineSender
from schatten_sketches.errors import InvalidInput, StillRunning, Unavailable, printable

IDLE_PAUSE, RETRY_PAUSE = 0.2, 1.0  # seconds between polls of an idle file, and of an unreachable service
RATE_WINDOW = 5.0  # seconds over which the displayed rate is averaged

Follower = FileFollower | PipeFollower


def send_lines(destination: Destination, names: list[str], key: str | None, forever: bool) -> None:
    """Send the complete lines that are new in these logs. With `forever`, keep sending as more are written."""
    names = list(_distinct_logs(names))
    logs = list(map(Path, names))
    with ExitStack() as stack:
        followers = [
            stack.enter_context(closing(_follower(name, key, LineSender(destination, say, logs), forever)))
            for name in names
        ]
        if forever:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                _follow(followers)
        else:
            _catch_up(followers)
        for follower in followers:
            if isinstance(follower, PipeFollower) and follower.lag:
                say(f"{follower.name}: the last {follower.lag:,} bytes that were read from it may not have been sent")
            print(f"{printable(follower.name)}: {follower.sender.updates:,} updates added to {destination.name}")


def _distinct_logs(names: list[str]) -> Iterator[str]:
    """Yield each log once, and skip rotated files that a shell pattern matched: their log's follower reads them."""
    named = {name: Path(name) for name in {os.path.realpath(name): name for name in reversed(names)}.values()}
    for name, path in named.items():
        beside = (
            log
            for log in named.values()
            if is_rotated_form(path, log) and path.parent.resolve() == log.parent.resolve()
        )
        log = next(beside, None)
        if log:
            say(f"{path} is taken for a rotated file of {log}: if it is a log of its own, give it its own push")
        else:
            yield name


def _follower(name: str, key: str | None, sender: LineSender, forever: bool) -> Follower:
    path = Path(name)
    if path.is_dir() and name != "-":
        raise InvalidInput(printable(f"{name} is a folder: name each log in it"))
    if name == "-" or (path.exists() and not path.is_file()):
        if not forever:
            raise InvalidInput("a pipe cannot be resumed, since it cannot be read again: use --follow, or neither flag")
        return PipeFollower(name, sender)
    if not path.exists():
        if not (forever or (path.parent.is_dir() and any(path.parent.glob(f"{glob.escape(path.name)}[._-]*")))):
            raise InvalidInput(printable(f"{name}: No such file or directory"))
        say(f"{name} does not exist just now{', and is waited for' * forever}")
    return FileFollower(path, key, sender, say)


def _catch_up(followers: list[Follower]) -> None:
    meter = _RateMeter(followers)
    with progress("sending", None) as show:
        for follower in followers:
            while follower.step():
                show(0, meter.reading())
            if isinstance(follower, FileFollower) and follower.tail.unfinished:
                say(f"{follower.name}: its last line has no line end yet, and is sent once it has")


def _follow(followers: list[Follower]) -> None:
    meter, outage = _RateMeter(followers), None
    with progress("following", None) as show:
        while going := [follower for follower in followers if not follower.has_ended]:
            try:
                steps = [follower.step() for follower in going]
            except (Unavailable, StillRunning) as error:
                if outage is None:
                    say(f"{error}\nwaiting for the service; nothing is lost meanwhile")
                outage = error
                time.sleep(RETRY_PAUSE)
                continue
            if outage:
                say("the service is back")
            outage = None
            show(0, meter.reading())
            if not any(follower.lag for follower, went_on in zip(going, steps, strict=True) if went_on):
                time.sleep(IDLE_PAUSE * any(isinstance(follower, FileFollower) for follower in going))


class _RateMeter:
    def __init__(self, followers: list[Follower]) -> None:
        self._followers, self._counts = followers, deque([(time.monotonic(), 0)])

    def reading(self) -> str:
        now, count = time.monotonic(), sum(follower.sender.updates for follower in self._followers)
        while len(self._counts) > 1 and self._counts[1][0] < now - RATE_WINDOW:
            self._counts.popleft()
        (then, earlier), lag = self._counts[0], sum(follower.lag for follower in self._followers)
        self._counts.append((now, count))
        return f"{count:,} updates, {(count - earlier) / max(now - then, 1e-3):,.0f} a second, {lag:,} bytes behind"
