"""The static pages: the dashboard and the reference. They load nothing from outside, and their policy says so."""

from pathlib import Path
from typing import Any, Literal

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

FOLDER = Path(__file__).parents[2] / "dashboard"
_POLICY = "default-src 'self'; frame-ancestors 'none'"
_FOR_SWAGGER = "; img-src 'self' data:; style-src 'self' 'unsafe-inline'"
_FRESH = {"Cache-Control": "no-cache"}  # otherwise a browser might mix the files of two releases


class _Files(StaticFiles):
    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers.update(_FRESH)
        return response


def add_routes(router: APIRouter) -> None:
    @router.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(FOLDER / "index.html", headers=_FRESH | {"Content-Security-Policy": _POLICY})

    @router.get("/docs", include_in_schema=False)
    async def reference() -> FileResponse:
        headers = _FRESH | {"Content-Security-Policy": _POLICY + _FOR_SWAGGER}
        return FileResponse(FOLDER / "reference.html", headers=headers)

    @router.get("/docs/{file}", include_in_schema=False)
    async def swagger_ui(file: Literal["swagger-ui-bundle.js", "swagger-ui.css"]) -> FileResponse:
        """Serve a Swagger UI file, which is shipped gzipped at a quarter of its size. Its name gives its type."""
        return FileResponse(FOLDER / "vendor" / f"{file}.gz", headers=_FRESH | {"Content-Encoding": "gzip"})

    router.mount("/dashboard", _Files(directory=FOLDER), name="dashboard")
