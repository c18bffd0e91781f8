"""The routes that serve the dashboard alone. They need a key, and are no part of the API."""

from asyncio import to_thread
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse

from oedengine import examples, templates
from oedengine.files.documents import read_document
from oedengine.files.yaml12 import write_yaml
from service.backend import backend_of
from service.errors import Refusal
from service.guards import read_body
from service.routes.jobs import accept, read_job
from service.routes.outputs import REPORT_HEADERS, stored_result
from worker.errors import NoSuchJob

_MOST_VERIFICATIONS = 30

router = APIRouter(prefix="/dashboard", include_in_schema=False)


async def _chore(request: Request, name: str, *arguments: bytes) -> Any:
    return await backend_of(request).sandbox.run(f"views.{name}", *arguments)


async def _with_evidence(request: Request, job_id: str) -> list[bytes]:
    """A job's result and source, and then the results of the newest verifications that have its name."""
    result = await stored_result(request, job_id)
    job, (source,) = await read_job(request, job_id, "source")
    found = [result, source]
    if job.task in ("optimise", "evaluate"):
        store, words = backend_of(request).store, f"verify succeeded {job.name or ''}"
        others, _ = await to_thread(store.search, request.state.owner, None, _MOST_VERIFICATIONS, words)
        for other in others:
            with suppress(NoSuchJob):
                found += [await stored_result(request, other.id)] if other.task == "verify" else []
    return found


@router.post("/jobs")
async def submit_with_source(request: Request) -> Response:
    submission = await backend_of(request).sandbox.run("chores.check_with_source", await read_body(request))
    return await accept(request, submission, None)


@router.get("/jobs/{job_id}/source")
async def job_source(request: Request, job_id: str) -> Response:
    _, (source,) = await read_job(request, job_id, "source")
    return Response(source or b"null", media_type="application/json")


@router.get("/jobs/{job_id}/fitted")
async def fitted_source(request: Request, job_id: str) -> Response:
    _, (source,) = await read_job(request, job_id, "source")
    fitted = await _chore(request, "fitted_source", source, await stored_result(request, job_id))
    return Response(fitted, media_type="application/json")


@router.get("/jobs/{job_id}")
async def job_article(request: Request, job_id: str) -> Response:
    return HTMLResponse(await _chore(request, "result_article", *await _with_evidence(request, job_id)))


@router.get("/jobs/{job_id}/report.html")
async def job_report(request: Request, job_id: str) -> Response:
    page = await _chore(request, "result_report", *await _with_evidence(request, job_id))
    return HTMLResponse(page, headers=REPORT_HEADERS)


@router.get("/jobs/{job_id}/beside/{other_id}")
async def jobs_compared(request: Request, job_id: str, other_id: str) -> Response:
    results = [await stored_result(request, name) for name in (job_id, other_id)]
    return HTMLResponse(await _chore(request, "comparison_article", *results))


@router.get("/jobs/{job_id}/problem.yaml")
async def job_text(request: Request, job_id: str) -> Response:
    _, (stored,) = await read_job(request, job_id, "request")
    return PlainTextResponse(await _chore(request, "problem_yaml", stored))


@router.get("/examples/{name}")
def example_text(name: str) -> Response:
    if name not in examples.names():
        raise Refusal(404, "there is no such example")
    return PlainTextResponse(write_yaml(read_document(examples.path(name))))


@router.post("/text")
async def decoded_file(request: Request) -> dict[str, str]:
    return {"text": await _chore(request, "file_text", await read_body(request))}


@router.post("/zip")
async def zipped_files(request: Request) -> dict[str, str]:
    return {"base64": await _chore(request, "zipped", await read_body(request))}


@router.get("/templates")
def list_templates() -> list[dict[str, Any]]:
    return [
        {"name": own.name, "family": own.family, "title": own.title, "population": bool(own.varying)}
        for own in templates.CATALOGUE.values()
    ]


@router.get("/templates/{name}")
def template_text(name: str, population: bool = False) -> Response:
    return PlainTextResponse(templates.text(name, population))


@router.post("/preview")
async def preview(request: Request) -> Response:
    paths = await backend_of(request).sandbox.run("glances.preview", await read_body(request))
    return Response(paths, media_type="application/json")


@router.post("/jobs/{job_id}/change")
async def changed_design(request: Request, job_id: str) -> Response:
    body, result = await read_body(request), await stored_result(request, job_id)
    _, (stored,) = await read_job(request, job_id, "request")
    return HTMLResponse(await backend_of(request).sandbox.run("glances.change", body, stored, result))
