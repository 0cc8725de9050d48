"""What the socket serves: this coordinator's own routes, a way to the leader, or the reason why there is neither."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from schatten_service.http.problems import problem
from schatten_sketches.errors import Interrupted, Unavailable

MEANT_FOR = b"schatten-leader"
"""The header of a forwarded request. It names the lease's holder, so that no request goes round in a circle."""


@dataclass
class _Role:
    app: ASGIApp | None
    lapse: Callable[[], str | None]
    """Gives the cause once the role is over."""
    is_leading: bool = False
    requests: set[asyncio.Timeout] = field(default_factory=set)


class Front:
    def __init__(self, holder: str) -> None:
        self._holder = holder.encode()
        self._role = _Role(None, lambda: "the coordinator is starting")

    def lead(self, app: ASGIApp, lapse: Callable[[], str | None]) -> None:
        self._change_to(_Role(app, lapse, is_leading=True))

    def follow(self, forwarder: ASGIApp) -> None:
        self._change_to(_Role(forwarder, lambda: None))

    def refuse(self, cause: str) -> None:
        self._change_to(_Role(None, lambda: cause))

    def _change_to(self, role: _Role) -> None:
        """Give up the requests of the last role, since whatever they wait for may never come."""
        former, self._role = self._role, role
        for request in former.requests:
            request.reschedule(0)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        role = self._role
        cause = role.lapse()
        meant_for = next((value for name, value in scope["headers"] if name == MEANT_FOR), None)
        if scope["path"] == "/healthz" and (cause or not role.is_leading):
            await JSONResponse({"status": "ok"})(scope, receive, send)
        elif cause or role.app is None:
            await problem(Unavailable(f"there is no leader just now: {cause}"))(scope, receive, send)
        elif meant_for and not (role.is_leading and meant_for == self._holder):
            refusal = "the leader's URL leads to a coordinator that is not the leader: try again shortly"
            await problem(Unavailable(f"{refusal}. If this lasts, check SCHATTEN_ADVERTISE"))(scope, receive, send)
        else:
            await _while_it_lasts(role, role.app, scope, receive, send)


async def _while_it_lasts(role: _Role, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """Serve a request. A reply begins only while no other coordinator can have become the leader."""
    has_begun = False

    async def send_if_current(message: Message) -> None:
        nonlocal has_begun
        has_begun = has_begun or not role.lapse()
        if has_begun:
            await send(message)

    try:
        async with asyncio.timeout(None) as request:
            role.requests.add(request)
            try:
                await app(scope, receive, send_if_current)
            finally:
                role.requests.remove(request)
    except TimeoutError:
        if not request.expired():
            raise
    if not has_begun:
        await problem(interruption(scope, role.lapse() or "another has taken over"))(scope, receive, send)


def interruption(scope: Scope, cause: str) -> Unavailable:
    if scope["method"] in ("GET", "HEAD"):
        return Unavailable(f"the leader was lost ({cause}): try again shortly")
    return Interrupted(
        f"the leader was lost ({cause}), and this request may or may not have taken effect: repeat it, a batch with "
        "the same Idempotency-Key"
    )
