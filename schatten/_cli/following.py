"""`schatten push --follow` and `--resume`."""

import signal
import time
from collections import deque
from contextlib import closing, suppress

from schatten._cli.destination import Destination
from schatten._cli.terminal import progress, say
from schatten._follow.file_follower import FileFollower
from schatten._follow.logs import Logs
from schatten._follow.pipe_follower import PipeFollower
from schatten_sketches.errors import Unavailable, printable

IDLE_PAUSE, RETRY_PAUSE = 0.2, 1.0  # seconds between polls of an idle file, and of an unreachable service
RATE_WINDOW = 5.0  # seconds over which the displayed rate is averaged


def send_lines(destination: Destination, names: list[str], key: str | None, forever: bool) -> None:
    """Send the complete lines that are new in these logs. With `forever`, keep sending as more are written."""
    with closing(Logs(names, destination, key, forever, say)) as logs:
        logs.start()
        if forever:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                _follow(logs)
        else:
            _catch_up(logs)
        for follower in logs.followers.values():
            if isinstance(follower, PipeFollower) and follower.lag:
                say(f"{follower.name}: the last {follower.lag:,} bytes that were read from it may not have been sent")
            print(f"{printable(follower.name)}: {follower.sender.updates:,} updates added to {destination.name}")


def _catch_up(logs: Logs) -> None:
    meter = _RateMeter(logs)
    with progress("sending", None) as show:
        for follower in logs.followers.values():
            assert isinstance(follower, FileFollower)
            while follower.step():
                show(0, meter.reading())
            follower.end()
            if follower.tail.unfinished:
                say(f"{follower.name}: its last line has no line end yet, and is sent once it has")


def _follow(logs: Logs) -> None:
    meter, outage = _RateMeter(logs), None
    with progress("following", None) as show:
        while not logs.have_ended:
            going = [follower for follower in logs.followers.values() if not follower.has_ended]
            files = [follower for follower in going if isinstance(follower, FileFollower)]
            try:
                steps = [follower.step() for follower in going]
                logs.look()
            except Unavailable as error:
                if outage is None:
                    say(f"{error}\nwaiting for the service; nothing is lost meanwhile")
                outage = error
                for follower in files:
                    with suppress(OSError):  # its next step reports that
                        follower.tail.look()
                time.sleep(RETRY_PAUSE)
                continue
            if outage:
                say("the service is back")
            outage = None
            show(0, meter.reading())
            if not any(follower.lag for follower, went_on in zip(going, steps, strict=True) if went_on):
                time.sleep(IDLE_PAUSE * (bool(files) or not going))


class _RateMeter:
    def __init__(self, logs: Logs) -> None:
        self._followers, self._counts = logs.followers.values(), deque([(time.monotonic(), 0)])

    def reading(self) -> str:
        now, count = time.monotonic(), sum(follower.sender.updates for follower in self._followers)
        while len(self._counts) > 1 and self._counts[1][0] < now - RATE_WINDOW:
            self._counts.popleft()
        (then, earlier), lag = self._counts[0], sum(follower.lag for follower in self._followers)
        self._counts.append((now, count))
        rate = max(count - earlier, 0) / max(now - then, 1e-3)
        return f"{count:,} updates, {rate:,.0f} a second, {lag:,} bytes behind"
