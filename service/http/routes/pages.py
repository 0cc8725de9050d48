"""The pages: the reference, and the dashboard, whose static files use the public routes like any other client."""

from pathlib import Path

from fastapi import APIRouter
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.staticfiles import StaticFiles

FOLDER = Path(__file__).parents[2] / "dashboard"
_HEADERS = {"Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'", "Cache-Control": "no-cache"}


def add_routes(router: APIRouter) -> None:
    @router.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(FOLDER / "index.html", headers=_HEADERS)

    @router.get("/docs", include_in_schema=False)
    async def reference() -> HTMLResponse:
        return get_swagger_ui_html(
            openapi_url="openapi.json", title="Schatten", swagger_favicon_url="dashboard/icon.svg"
        )

    router.mount("/dashboard", StaticFiles(directory=FOLDER), name="dashboard")
