"""What RFC 9110 asks of methods, and FastAPI leaves out: HEAD wherever there is GET, and a complete `Allow`."""

from fastapi import Request
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Receive, Scope, Send


class HeadAsGet:
    """Middleware that routes HEAD as GET. The server still sees HEAD, and leaves out the reply's body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app({**scope, "method": "GET"} if scope.get("method") == "HEAD" else scope, receive, send)


def allowed(request: Request) -> str:
    """Return the methods of every route on the request's path. A path with none is one of the dashboard's files."""
    routes = [r for r in request.app.routes if isinstance(r, Route) and r.matches(request.scope)[0] != Match.NONE]
    methods = {method for route in routes for method in route.methods or ()} or {"GET"}
    return ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
