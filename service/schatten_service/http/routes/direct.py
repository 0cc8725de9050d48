"""Routes that OpenAPI describes, but whose requests go straight to their endpoints.

FastAPI's routing and its solving of parameters cost more than all the rest of a small request. So the endpoint of a
busy route reads the request for itself.
"""

from fastapi import FastAPI, Request
from fastapi.routing import APIRoute
from starlette.types import Receive, Scope, Send

from schatten_service.http.problems import EXPECTED, problem


class DirectRoute(APIRoute):
    """Its endpoint takes the request alone, and returns a response."""


class Direct:
    """Answers the requests for direct routes, and passes on all others."""

    def __init__(self, app: FastAPI) -> None:
        self._app, self._routes = app, [route for route in app.routes if isinstance(route, DirectRoute)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        for route in self._routes:
            if scope.get("method") in (route.methods or ()) and (found := route.path_regex.match(scope["path"])):
                scope["route"], scope["path_params"] = route, found.groupdict()
                await _answer(route, scope, receive, send)
                return
        await self._app(scope, receive, send)


async def _answer(route: DirectRoute, scope: Scope, receive: Receive, send: Send) -> None:
    try:
        response = await route.endpoint(Request(scope, receive))
    except Exception as error:
        await problem(error)(scope, receive, send)
        if not isinstance(error, EXPECTED):
            raise  # for the server to log
    else:
        await response(scope, receive, send)
