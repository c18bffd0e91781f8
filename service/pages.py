"""What a browser gets: the dashboard, the API's description and the schema. None needs another host."""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse, PlainTextResponse

from oedengine import examples
from oedengine.files.documents import read_document
from oedengine.files.yaml12 import write_yaml
from oedengine.problem.schema import json_schema
from oedengine.reports.plots.page import ASSETS, plotly_script
from oedengine.reports.plots.style import TEMPLATE
from service.backend import backend_of
from service.errors import Refusal
from service.guards import read_body
from service.routes.jobs import accept, read_job
from service.routes.outputs import stored_result

PUBLIC_PREFIXES = ("/static/", "/docs", "/schema.json")
"""These hold nothing of any job. The routes under /dashboard/ need a key, and serve the dashboard alone."""

_DASHBOARD = Path(__file__).parent / "dashboard"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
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
    found = [*_DASHBOARD.iterdir(), *ASSETS.iterdir(), *swagger.glob("swagger-ui*"), plotly_script()]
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


async def _chore(request: Request, name: str, *arguments: bytes) -> str:
    return await backend_of(request).sandbox.run(f"views.{name}", *arguments)


@router.post("/dashboard/jobs")
async def submit_with_source(request: Request) -> Response:
    submission = await backend_of(request).sandbox.run("chores.check_with_source", await read_body(request))
    return await accept(request, submission, None)


@router.get("/dashboard/jobs/{job_id}/source")
async def job_source(request: Request, job_id: str) -> Response:
    _, (source,) = await read_job(request, job_id, "source")
    return Response(source or b"null", media_type="application/json")


@router.get("/dashboard/jobs/{job_id}")
async def job_article(request: Request, job_id: str) -> Response:
    return HTMLResponse(await _chore(request, "result_article", await stored_result(request, job_id)))


@router.get("/dashboard/jobs/{job_id}/beside/{other_id}")
async def jobs_compared(request: Request, job_id: str, other_id: str) -> Response:
    results = [await stored_result(request, name) for name in (job_id, other_id)]
    return HTMLResponse(await _chore(request, "comparison_article", *results))


@router.get("/dashboard/jobs/{job_id}/problem.yaml")
async def job_text(request: Request, job_id: str) -> Response:
    _, (stored,) = await read_job(request, job_id, "request")
    return PlainTextResponse(await _chore(request, "problem_yaml", stored))


@router.get("/dashboard/examples/{name}")
def example_text(name: str) -> Response:
    if name not in examples.names():
        raise Refusal(404, "there is no such example")
    return PlainTextResponse(write_yaml(read_document(examples.path(name))))


@router.post("/dashboard/text")
async def decoded_file(request: Request) -> dict[str, str]:
    return {"text": await _chore(request, "file_text", await read_body(request))}
