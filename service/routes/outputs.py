"""What a job produces: its iterates as they come, and its result."""

import json
import math
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse
from fastapi.sse import EventSourceResponse

from oedclient.models import IteratePage
from oedengine.results import Description, Result
from service.backend import backend_of
from service.feed import Moment
from service.openapi import refusals, schema_of
from service.routes.jobs import info_of, no_result, read_job
from worker.errors import StoreError
from worker.records import JobRecord

router = APIRouter(prefix="/v1/jobs/{job_id}", tags=["results"], responses=refusals(401, 403, 404, 422, 503))

_JSON = "application/json"
_LONGEST_WAIT = 60
_KEEP_ALIVE_SECONDS = 10
_LAST_ITERATION = 2**53
# The report runs its own scripts, but in an origin of its own, away from the dashboard's key.
REPORT_HEADERS = {"Content-Security-Policy": "sandbox allow-scripts allow-downloads allow-modals"}

After = Annotated[int, Query(ge=-1, le=_LAST_ITERATION, description="Only iterates after this iteration.")]
Wait = Annotated[
    float,
    Query(ge=0, allow_inf_nan=False, description=f"Seconds to wait for news, of which {_LONGEST_WAIT} are kept."),
]


def _behind(job: JobRecord, after: int) -> bool:
    return job.iteration is not None and after < job.iteration


async def _all_pages(moment: Moment, owner: str, after: int, job: JobRecord, page: list[bytes]) -> AsyncIterator[bytes]:
    yield b'{"iterates":[' + b",".join(page)
    while page and _behind(job, after := after + len(page)):
        _, page = await moment.iterates(owner, after)
        yield b"".join(b"," + iterate for iterate in page)
    yield b'],"status":"%s"}' % job.status.encode()


@router.get("/iterates", response_model=IteratePage)
async def get_iterates(request: Request, job_id: str, after: After = -1, wait: Wait = 0) -> Response:
    """The schedule and its value after each iteration. Iteration 0 is the start."""
    async for moment in backend_of(request).feed.moments(job_id, min(wait, _LONGEST_WAIT)):
        job, page = await moment.iterates(request.state.owner, after)
        if page or job.finished_at:
            break
    parts = _all_pages(moment, request.state.owner, after, job, page)
    if _behind(job, after + len(page)):
        return StreamingResponse(parts, media_type=_JSON)
    return Response(b"".join([part async for part in parts]), media_type=_JSON)


async def _events(request: Request, job_id: str, after: int) -> AsyncIterator[bytes]:
    spoke, stage = -math.inf, None
    # If Redis goes away the stream just ends, and the client resumes it.
    with suppress(StoreError):
        async for moment in backend_of(request).feed.moments(job_id, math.inf):
            while True:
                job, page = await moment.iterates(request.state.owner, after)
                if page or time.monotonic() - spoke > _KEEP_ALIVE_SECONDS:
                    events = (b"id: %d\nevent: iterate\ndata: %s\n\n" % item for item in enumerate(page, after + 1))
                    yield b"".join(events) or b": waiting\n\n"
                    spoke, after = time.monotonic(), after + len(page)
                if not (page and _behind(job, after)):
                    break
            if job.stage not in (None, stage):
                stage = job.stage
                yield b"event: stage\ndata: %s\n\n" % json.dumps({"stage": stage}).encode()
            if job.finished_at:
                # In ASCII, since some readers of lines also split at U+2028 in a name.
                yield b"event: end\ndata: %s\n\n" % info_of(job).model_dump_json(ensure_ascii=True).encode()
                return


@router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
async def get_events(
    request: Request,
    job_id: str,
    after: After = -1,
    last_event_id: Annotated[int | None, Header(ge=-1, le=_LAST_ITERATION)] = None,
) -> Response:
    """Server-sent events: each `iterate` with its iteration as the id, each new `stage`, then `end` with the job."""
    await read_job(request, job_id)
    events = _events(request, job_id, after if last_event_id is None else last_event_id)
    return EventSourceResponse(events, headers={"Cache-Control": "no-cache", "X-Accel-Buffering": "no"})


async def stored_result(request: Request, job_id: str, wait: float = 0) -> bytes:
    async for _ in backend_of(request).feed.moments(job_id, min(wait, _LONGEST_WAIT)):
        job, (result,) = await read_job(request, job_id, "result")
        if result:
            return result
        if job.finished_at:
            break
    raise no_result(job)


@router.get("/result", response_model=Result, responses=refusals(409))
async def get_result(request: Request, job_id: str, wait: Wait = 0) -> Response:
    """The result, or 409 with the job while there is none."""
    return Response(await stored_result(request, job_id, wait), media_type=_JSON)


@router.get("/plan.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}, **refusals(409)})
async def get_plan_csv(request: Request, job_id: str) -> Response:
    """The plan as a table, or the schedule if there is no plan."""
    table = await backend_of(request).sandbox.run("chores.plan_csv", await stored_result(request, job_id))
    return Response(table, media_type="text/csv", headers={"Content-Disposition": 'attachment; filename="plan.csv"'})


@router.get("/report.html", response_class=HTMLResponse, responses=refusals(409))
async def get_report(request: Request, job_id: str) -> Response:
    """The result as one self-contained page."""
    page = await backend_of(request).sandbox.run("chores.report", await stored_result(request, job_id))
    return HTMLResponse(page, headers=REPORT_HEADERS)


@router.get("/problem", responses={200: schema_of("JobRequest")})
async def get_problem(request: Request, job_id: str) -> Response:
    """The request as it was stored. It can be submitted again."""
    _, (problem,) = await read_job(request, job_id, "request")
    return Response(problem, media_type=_JSON)


@router.get("/description", response_model=Description)
async def get_description(request: Request, job_id: str) -> Response:
    """What was understood of the problem. Its `channels` and `times` label the weights of an iterate."""
    _, (description,) = await read_job(request, job_id, "description")
    return Response(description, media_type=_JSON)
