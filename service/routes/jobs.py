"""Submitting, listing and stopping jobs."""

import logging
from asyncio import to_thread
from typing import Annotated, Literal

from fastapi import APIRouter, Header, Query, Request, Response

from oedclient.models import JobInfo, JobPage
from service.backend import backend_of
from service.errors import Refusal
from service.guards import read_body
from service.openapi import body_of, refusals
from worker.disk import ROOM_FOR_NEW_JOBS, free_bytes
from worker.records import JobRecord, Submission
from worker.settings import MIB
from worker.store import Part

log = logging.getLogger("oed.api")
router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=refusals(401, 403, 404, 422, 503))

IdempotencyKey = Annotated[
    str | None,
    Header(max_length=255, description="Any text. The same request with the same key gives the same job."),
]


def info_of(job: JobRecord) -> JobInfo:
    return JobInfo.model_validate(job, from_attributes=True)


async def read_job(request: Request, job_id: str, *parts: Part) -> tuple[JobRecord, list[bytes]]:
    return await to_thread(backend_of(request).store.read, request.state.owner, job_id, *parts)


def no_result(job: JobRecord) -> Refusal:
    reasons = {
        "failed": f"the job failed: {job.error}",
        "cancelled": "the job was cancelled, and has no result",
    }
    detail = reasons.get(job.status, f"the job is {job.status}, and has no result yet")
    return Refusal(409, detail, job=info_of(job))


async def accept(request: Request, submission: Submission, key: str | None) -> Response:
    if (folder := backend_of(request).data_dir) and free_bytes(folder) < ROOM_FOR_NEW_JOBS:
        detail = f"the service's disk is too full for new jobs; they need {ROOM_FOR_NEW_JOBS // MIB} MiB to be free"
        raise Refusal(503, detail, {"Retry-After": "30"})
    job = await to_thread(backend_of(request).store.submit, request.state.owner, submission, key)
    log.info("job %s accepted", job.id)
    return Response(info_of(job).model_dump_json(), 202, {"Location": f"/v1/jobs/{job.id}"}, "application/json")


async def _command(request: Request, action: Literal["cancel", "interrupt", "delete"], job_id: str) -> JobInfo:
    job = await to_thread(backend_of(request).store.command, action, request.state.owner, job_id)
    log.info("job %s was told to %s", job.id, action)
    return info_of(job)


@router.post(
    "",
    status_code=202,
    response_model=JobInfo,
    responses=refusals(413, 415, 429),
    openapi_extra=body_of("JobRequest"),
)
async def submit_job(request: Request, idempotency_key: IdempotencyKey = None) -> Response:
    """Check a problem and queue it. A job that gets 202 is on disk, and will end exactly once."""
    submission = await backend_of(request).sandbox.run("chores.check", await read_body(request))
    return await accept(request, submission, idempotency_key)


@router.get("")
async def list_jobs(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    after: Annotated[str | None, Query(pattern=r"^[0-9]{1,15}$", description="The last page's `next`.")] = None,
    search: Annotated[str, Query(max_length=200, description="Words of the name, task or status; or an id.")] = "",
) -> JobPage:
    """Your key's jobs, newest first. A page of a search may be short, or empty, and still have a `next`."""
    below = None if after is None else int(after)
    jobs, last = await to_thread(backend_of(request).store.search, request.state.owner, below, limit, search)
    return JobPage(jobs=list(map(info_of, jobs)), next=None if last is None else str(last))


@router.get("/{job_id}")
async def get_job(request: Request, job_id: str) -> JobInfo:
    """A job's status, and its latest value."""
    return info_of((await read_job(request, job_id))[0])


@router.post("/{job_id}/cancel")
async def cancel_job(request: Request, job_id: str) -> JobInfo:
    """Stop a job without a result. It keeps its iterates. A job that has ended stays as it is."""
    return await _command(request, "cancel", job_id)


@router.post("/{job_id}/interrupt")
async def interrupt_job(request: Request, job_id: str) -> JobInfo:
    """Make a job wrap up, as at a time limit. It succeeds with the best schedule so far."""
    return await _command(request, "interrupt", job_id)


@router.delete("/{job_id}", status_code=204)
async def delete_job(request: Request, job_id: str) -> None:
    """Cancel a job, and remove it with its iterates and result."""
    await _command(request, "delete", job_id)


@router.post(
    "/{job_id}/replan",
    status_code=202,
    response_model=JobInfo,
    responses=refusals(409, 413, 415, 429),
    openapi_extra=body_of("Replan"),
)
async def replan_job(request: Request, job_id: str, idempotency_key: IdempotencyKey = None) -> Response:
    """Queue a new job that plans the rest, given new readings. It starts from this job's schedule."""
    job, (problem, result) = await read_job(request, job_id, "request", "result")
    if not result:
        raise no_result(job)
    submission = await backend_of(request).sandbox.run("chores.replan", await read_body(request), problem, result)
    return await accept(request, submission, idempotency_key)
