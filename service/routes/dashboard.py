"""The dashboard: static files that use the public routes like any other client."""

from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

FOLDER = Path(__file__).parent.parent / "dashboard"
_HEADERS = {"Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'", "Cache-Control": "no-cache"}


def add_routes(router: APIRouter) -> None:
    @router.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(FOLDER / "index.html", headers=_HEADERS)

    router.mount("/dashboard", StaticFiles(directory=FOLDER), name="dashboard")
