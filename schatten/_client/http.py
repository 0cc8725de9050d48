"""Requests that are retried while that is safe and may help, and problems turned back into exceptions."""

import math
import ssl
import time
from typing import Any

import httpx

from schatten_sketches import errors
from schatten_sketches.machine import is_loopback

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0
FIRST_CONTACT = 2.0  # seconds to keep trying an address that has never answered: it is probably wrong
_RETRIED = (429, 502, 503, 504)


class Session:
    def __init__(self, url: str, token: str | None, timeout: float, retry_for: float, ca_file: str | None) -> None:
        self.url, self._retry_for, self._reached = url, retry_for, False
        token = token.strip() if token else None
        if token and not token.isprintable():  # httpx's own error message would reveal the token
            raise errors.InvalidInput("the token holds a line break or another control character")
        try:
            base_url = httpx.URL(url if "://" in url else f"http://{url}")
            verify = ssl.create_default_context(cafile=ca_file) if ca_file else True
            is_local = is_loopback(base_url.host) or base_url.host in ("0.0.0.0", "::")
            self._http = httpx.Client(
                base_url=base_url,
                headers={b"Authorization": f"Bearer {token}".encode()} if token else None,
                timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
                verify=verify,
                # An explicit transport ignores proxies.
                transport=httpx.HTTPTransport(verify=verify) if is_local else None,
            )
        # The last two come from a bad proxy setting.
        except (httpx.InvalidURL, OSError, ImportError, ValueError) as error:
            raise errors.InvalidInput(f"cannot make a client for {url}: {error}") from None

    def request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        """Make a request, with retries. A batch, and a PUT that makes a copy, must carry an idempotency key."""
        started, pause = time.monotonic(), FIRST_PAUSE
        may_have_applied = False  # whether an earlier try may have taken effect
        while True:
            try:
                response = self._http.request(method, path, **arguments)
            except (httpx.UnsupportedProtocol, httpx.LocalProtocolError) as error:
                raise errors.InvalidInput(f"cannot send a request to {self.url}: {error}") from None
            except httpx.TransportError as error:
                failure: Exception = errors.Unavailable(
                    f"cannot reach {self.url} ({str(error) or type(error).__name__}): is `schatten serve` running?"
                )
                wait, may_have_applied = pause, may_have_applied or not isinstance(error, httpx.ConnectError)
            else:
                self._reached = True
                if response.is_success:
                    return response
                own, asked = _problem(response), _retry_after(response)
                if may_have_applied and method == "DELETE" and isinstance(own, errors.NotFound):
                    return response
                failure = own or _gateway_failure(response)
                if response.status_code not in _RETRIED:
                    raise failure
                wait = pause if asked is None else asked
                may_have_applied |= isinstance(own, errors.Interrupted | None)
            retry_limit = self._retry_for if self._reached else min(self._retry_for, FIRST_CONTACT)
            if time.monotonic() + wait > started + retry_limit:
                raise failure
            time.sleep(wait)
            pause = min(2 * pause, LONGEST_PAUSE)

    def close(self) -> None:
        self._http.close()


def _retry_after(response: httpx.Response) -> float | None:
    try:
        seconds = float(response.headers["retry-after"])
    except (KeyError, ValueError):
        return None
    return seconds if 0 <= seconds < math.inf else None


def _problem(response: httpx.Response) -> errors.SchattenError | None:
    """Return the error that the service itself reported, or None if the response is not one of its errors.

    After any such error but `Interrupted`, nothing has changed.
    """
    try:
        problem = response.json()
        if "position" in problem:
            return errors.Misplaced(problem["detail"], problem["position"])
        suggestions = [errors.Suggestion(**suggestion) for suggestion in problem.get("cures", ())]
        error = getattr(errors, problem["error"])(
            problem["detail"].removesuffix(errors.with_suggestions("", suggestions)), *suggestions
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    return error if isinstance(error, errors.SchattenError) else None


def _gateway_failure(response: httpx.Response) -> errors.SchattenError:
    kind = errors.Unavailable if response.status_code in _RETRIED else errors.SchattenError
    return kind(f"{response.request.url} answered {response.status_code}: {errors.printable(response.text[:200])}")
