"""The events that the stream has had, so that one event is reported once, and a scheduled job only the first time."""

from datetime import date, timedelta
from typing import NamedTuple

from schatten_sketches.findings.sign import Sign
from schatten_sketches.timeline.times import DAY, HOUR, WEEK

ROOM, MEMORY = 2048, 36 * DAY  # episodes, and the seconds for which each is kept
PAUSE, MIN_PAUSE = HOUR // 2, 3  # seconds, and windows, after which the same culprit begins a new episode
JITTER = HOUR  # by which a scheduled job may be early or late
WORSE = 3.0  # times as large as before, at which an event is news again


class Episode(NamedTuple):
    """A run of windows in which the same culprits gave the same type of sign."""

    type: str
    culprits: tuple[int, ...]
    first: int
    last: int
    amount: float
    """The largest so far."""
    reported: float
    """The amount when it was last reported, or excused; or 0."""

    def is_like(self, sign: Sign) -> bool:
        """A volume has one culprit, and the others are its partners. Another attack on the same host is not alike."""
        culprits = sign.culprits[:1] if sign.measure.type == "volume" else sign.culprits
        same_keys = not set(culprits).isdisjoint(self.culprits) if culprits else not self.culprits
        return self.type == sign.measure.type and same_keys


Episodes = tuple[Episode, ...]


def was_reported(episodes: Episodes, sign: Sign, number: int, seconds: int) -> bool:
    """Say whether a sign is only more of an event that was reported."""
    going_on = (episode for episode in episodes if _goes_on(episode, number, seconds))
    return any(episode.is_like(sign) and sign.amount <= WORSE * episode.reported for episode in going_on)


def is_scheduled(episodes: Episodes, sign: Sign, number: int, seconds: int) -> bool:
    """Say whether the same keys have done about as much at this time before."""
    as_large = (episode for episode in episodes if sign.culprits and sign.amount <= WORSE * episode.amount)
    return any(episode.is_like(sign) and _is_due_again(episode, number, seconds) for episode in as_large)


def with_sign(episodes: Episodes, sign: Sign, number: int, seconds: int, reported: bool) -> Episodes:
    kept = [episode for episode in episodes[1 - ROOM :] if (number - episode.last) * seconds < max(MEMORY, 5 * seconds)]
    current = Episode(sign.measure.type, sign.culprits, number, number, sign.amount, sign.amount * reported)
    for place, episode in enumerate(kept):
        if _goes_on(episode, number, seconds) and episode.is_like(sign):
            amount, told = max(episode.amount, sign.amount), max(episode.reported, current.reported)
            current = kept.pop(place)._replace(last=number, amount=amount, reported=told)
            break
    return (*kept, current)


def _goes_on(episode: Episode, number: int, seconds: int) -> bool:
    return number - episode.last <= max(PAUSE / seconds, MIN_PAUSE)


def _is_due_again(episode: Episode, number: int, seconds: int) -> bool:
    """Say whether the episode ran at about this time some days, some weeks or a month ago."""
    start, slack = number * seconds, max(JITTER, seconds) if 4 * seconds <= DAY else 0
    lags = [
        *(WEEK * weeks for weeks in range(1, 6)),
        *_months_back(start),
        *range(DAY, WEEK * (4 * seconds <= DAY), DAY),
    ]
    return any(episode.first * seconds - slack <= start - lag <= episode.last * seconds + slack for lag in lags)


def _months_back(time: int) -> list[int]:
    """Return the seconds since the same day of last month, counted from the month's start and from its end."""
    today = date(2000, 1, 1) + timedelta(days=(time // DAY - 10_957) % 146_097)  # the calendar repeats in 400 years
    first = today.replace(day=1)
    return [DAY * (first - timedelta(days=1)).day, DAY * ((first + timedelta(days=32)).replace(day=1) - first).days]
