"""The receivers in SCHATTEN_NOTIFY. A URL holds secrets, so neither it nor any text of Apprise's is ever shown."""

import hashlib
import logging
import re
from typing import Any

from schatten_service.notices.notice import Message
from schatten_service.settings import Settings
from schatten_sketches.errors import InvalidInput, SchattenError

LONGEST = 16_000  # characters of a message
READ_TIMEOUT = 30.0  # seconds. Apprise's own four would have a slow receiver get every notice again and again


class Receiver:
    def __init__(self, url: str, place: int) -> None:
        import apprise

        # With a timeout for the whole call, Apprise would use a thread of its own, which Python waits for at exit.
        asset = apprise.AppriseAsset(app_id="Schatten", app_desc="Schatten", async_mode=False, service_timeout=0)
        self._service: Any = apprise.Apprise.instantiate(url, asset=asset)
        if self._service is None:
            raise InvalidInput(f"URL {place} of SCHATTEN_NOTIFY is not valid for Apprise, or needs another package")
        self._service.socket_read_timeout = max(self._service.socket_read_timeout, READ_TIMEOUT)
        self._apprise = apprise.Apprise([self._service], asset=asset)
        self.name = f"receiver {place} ({self._service.service_name})"
        self.id = hashlib.sha256(url.encode()).hexdigest()[:16]
        self.room: int = min(self._service.body_maxlen or LONGEST, LONGEST)
        self.keeps_alerts = hasattr(self._service, "dedup")
        """It is PagerDuty, where the end of an incident closes the alert of its beginning, and pages nobody."""

    def send(self, message: Message) -> str | None:
        """Return None if the receiver took the message, or else the cause. This blocks."""
        if self.keeps_alerts:
            self._service.action, self._service.dedup = "map", hashlib.sha256(message.subject.encode()).hexdigest()
        result = self._apprise.notify(message.body, message.title, "success" if message.is_end else "failure", "text")
        status = re.search(r"\berror=([1-5]\d\d)\b", " ".join(map(str, result.logs())))
        return None if result else f"it answers {status[1]}" if status else "it cannot be reached, or has refused"


def receivers_of(settings: Settings) -> list[Receiver]:
    if not settings.notify:
        return []
    try:
        from apprise.utils.parse import parse_urls
    except ImportError:
        raise SchattenError('SCHATTEN_NOTIFY needs Apprise: run `pip install ".[notify]"`') from None
    for name in ("apprise", "urllib3"):
        logging.getLogger(name).propagate = False
    urls = dict.fromkeys(parse_urls(settings.notify.get_secret_value()))
    return [Receiver(url, place) for place, url in enumerate(urls, 1)]
