"""The service's own documents. The API answers with these, and the client reads them."""

from datetime import datetime
from typing import Literal

from oedengine.problem.request import Task
from oedengine.results import Iterate, Record

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class JobInfo(Record):
    id: str
    name: str | None
    task: Task
    status: Status
    """A long job is queued again whenever it makes way for others."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    attempts: int
    """1 once it has started, and one more for each start after its worker died."""
    iteration: int | None
    """The number of the latest iterate."""
    value: float | None
    """The latest iterate's value, and in the end the result's."""
    error: str | None
    """Why it failed."""
    stage: str | None = None
    """What a running job is doing, in words."""


class JobPage(Record):
    jobs: list[JobInfo]
    """Newest first."""
    next: str | None
    """Pass it as `after` for the next page; null on the last."""


class IteratePage(Record):
    iterates: list[Iterate]
    status: Status


class FaultInfo(Record):
    path: str
    message: str


class ErrorDocument(Record):
    """RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FaultInfo] | None = None
    """With 422, every fault that was found."""
    job: JobInfo | None = None
    """With 409, the job that has no result."""
