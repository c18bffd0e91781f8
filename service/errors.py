"""Every refusal as an RFC 9457 document."""

from collections.abc import Mapping
from dataclasses import asdict
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from oedclient.models import ErrorDocument
from oedengine.errors import Fault, ProblemError
from worker import errors as store
from worker.disk import is_full

MEDIA_TYPE = "application/problem+json"


class Refusal(Exception):
    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None, **members: Any) -> None:
        super().__init__(detail)
        self.document = ErrorDocument(title=HTTPStatus(status).phrase, status=status, detail=detail, **members)
        self.headers = headers

    def response(self) -> Response:
        unused = {name for name, value in self.document if value is None}
        return Response(self.document.model_dump_json(exclude=unused), self.document.status, self.headers, MEDIA_TYPE)


def _invalid(error: ProblemError) -> Refusal:
    return Refusal(422, str(error), errors=[asdict(fault) for fault in error.errors])


def _refusal(request: Request, error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case ProblemError():
            return _invalid(error)
        case RequestValidationError():
            faults = (Fault(str(d["loc"][-1]), d["msg"].replace("Input should", "must")) for d in error.errors())
            return _invalid(ProblemError(faults))
        case HTTPException():
            return Refusal(error.status_code, error.detail, error.headers)
        case ClientDisconnect():
            return Refusal(400, "the request ended before its body did")
        case store.NoSuchJob():
            return Refusal(404, "there is no such job")
        case store.KeyReused():
            return _invalid(ProblemError.at("Idempotency-Key", "was used for a different request; send a new key"))
        case store.TooManyJobs():
            most = request.app.state.backend.settings.max_queued_jobs
            detail = f"you are at the limit of {most} unfinished jobs (OED_MAX_QUEUED_JOBS); wait, or cancel"
            return Refusal(429, detail, {"Retry-After": "5"})
        case store.StoreFull():
            detail = "Redis is too near its maxmemory for new jobs; delete old ones, or give it more memory"
            return Refusal(503, detail, {"Retry-After": "30"})
        case store.Unusable():
            return Refusal(503, str(error), {"Retry-After": "5"})
        case store.Unavailable() if (folder := request.app.state.backend.data_dir) and is_full(folder):
            detail = "the service's disk is full; accepted jobs are safe, and go on as soon as it has room"
            return Refusal(503, detail, {"Retry-After": "5"})
        case store.Unavailable():
            return Refusal(503, "Redis is away; accepted jobs are safe, so try again shortly", {"Retry-After": "1"})
    return Refusal(500, "a fault in oedengine; the API's log has the details")


def install(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        return _refusal(request, error).response()

    expected = (
        Refusal,
        ProblemError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        store.StoreError,
    )
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, handle)
