"""What a browser gets: the dashboard, the API's description and the schema. None needs another host."""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

from oedengine.problem.schema import json_schema
from oedengine.reports.plots.page import ASSETS, plotly_script
from oedengine.reports.plots.style import TEMPLATE
from service.errors import Refusal

PUBLIC_PREFIXES = ("/static/", "/docs", "/schema.json")
"""These hold nothing of any job."""

_DASHBOARD = Path(__file__).parent / "dashboard"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml", ".txt": "text/plain"}
# Plotly writes styles inline, and draws a downloaded picture through a data or blob address.
# The page evaluates no text, but browser automation does.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

router = APIRouter(include_in_schema=False)


def install(app: FastAPI) -> None:
    app.include_router(router)


@cache
def _static_files() -> dict[str, Path]:
    swagger = Path(str(files("fastapi_offline"))) / "static"
    found = [*_DASHBOARD.rglob("*"), *ASSETS.iterdir(), *swagger.glob("swagger-ui*"), plotly_script()]
    return {file.name: file for file in found if file.suffix in _MEDIA_TYPES}


@router.get("/")
def dashboard(request: Request) -> Response:
    headers = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
    page = (_DASHBOARD / "index.html").read_text(encoding="utf-8")
    # Relative links would miss a prefix that was typed without its last slash.
    if prefix := request.state.prefix:
        page = re.sub(r'((?:href|src)=")(?=\w)', rf"\1{prefix}/", page)
    return HTMLResponse(page, headers=headers)


@router.get("/docs")
def api_description() -> Response:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="oedengine API",
        swagger_js_url="static/swagger-ui-bundle.js",
        swagger_css_url="static/swagger-ui.css",
        swagger_favicon_url="static/icon.svg",
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
    )


@router.get("/schema.json")
@cache
def problem_schema() -> dict[str, Any]:
    return json_schema()


@router.get("/static/template.json")
def figure_template() -> dict[str, Any]:
    return TEMPLATE


@router.get("/static/functions.json")
def function_names() -> list[str]:
    from oedengine.expressions.graph import FUNCTIONS, PATH_FUNCTIONS

    return sorted([*FUNCTIONS, *PATH_FUNCTIONS])


@router.get("/static/{name}")
def static_file(request: Request, name: str) -> Response:
    if (file := _static_files().get(name)) is None:
        raise Refusal(404, "there is no such file")
    # Browsers ask each time, so that an upgrade never mixes old scripts with new; Plotly is then sent once.
    headers = {"Cache-Control": "no-cache"}
    response = FileResponse(file, headers=headers, media_type=_MEDIA_TYPES[file.suffix], stat_result=file.stat())
    if request.headers.get("if-none-match") == response.headers["etag"]:
        return Response(status_code=304, headers=headers | {"ETag": response.headers["etag"]})
    return response
