"""Submit jobs, follow them, and fetch their results."""

import base64
import json
import math
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any, Self
from urllib.parse import quote

import httpx

from oedclient.connection import Connection
from oedclient.errors import Conflict, JobCancelled, JobFailed, JobTimeout, NotFound
from oedclient.models import JobInfo, JobPage
from oedengine.errors import ProblemError
from oedengine.files.dates import StartLike
from oedengine.files.documents import as_schedule, read_data
from oedengine.problem.format import Names, Problem, ProblemLike
from oedengine.problem.request import Trial, Wanted, parse_keys
from oedengine.problem.schedules import ScheduleLike
from oedengine.results import Description, Iterate, Result, parse_result

_FRESH_SECONDS = 0.2
_LONGEST_WAIT = 20


def _body(problem: ProblemLike, task: str | None = None, **schedules: ScheduleLike | None) -> dict[str, Any]:
    """The service checks the problem, since its limits may differ from the defaults."""
    if isinstance(problem, str | PathLike):
        from oedengine.files.documents import read_document

        problem = read_document(problem)
    if not isinstance(problem, Problem | Mapping):
        raise ProblemError.at("", "a problem must be a Problem, a dict or the path of a file")
    body = problem.document() if isinstance(problem, Problem) else dict(problem)
    if task is not None:
        body["task"] = task
    return body | {key: as_schedule(value, key, body) for key, value in schedules.items() if value is not None}


def _job_path(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id, safe='').replace('.', '%2E') or '-'}"


def _create(connection: Connection, path: str, body: Any, idempotency_key: str | None) -> "Job":
    headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
    return Job(connection, JobInfo.model_validate_json(connection.send("POST", path, body, headers=headers).content))


class Client:
    """A connection to the service. `url` and `api_key` default to OED_URL and OED_API_KEY.

    While the service is away, each call tries again for `retry_seconds`. A retry never doubles a job.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: float = 60,
        retry_seconds: float = 120,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        url = url or os.environ.get("OED_URL") or "http://localhost:8000"
        api_key = api_key or os.environ.get("OED_API_KEY")
        self._connection = Connection(url, api_key, timeout, retry_seconds, transport)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.http.close()

    def submit(
        self,
        problem: ProblemLike,
        task: str | None = None,
        schedule: ScheduleLike | None = None,
        *,
        start: ScheduleLike | None = None,
        idempotency_key: str | None = None,
        times: Iterable[float] | None = None,
        of: str | Iterable[str] | None = None,
        runs: int | None = None,
        truth: Mapping[str, Any] | None = None,
    ) -> "Job":
        """Queue a job to optimise (the default), evaluate, simulate, filter, predict, fit or verify.

        `times` and `of` say what to predict, and `runs` and `truth` how to verify. One key gives one job.
        """
        body = _body(problem, task, schedule=schedule, start=start)
        body |= parse_keys(Wanted, {"times": times, "of": of}).model_dump(exclude_none=True)
        body |= parse_keys(Trial, {"runs": runs, "truth": truth}).model_dump(mode="json", exclude_none=True)
        return _create(self._connection, "/v1/jobs", body, idempotency_key)

    def validate(
        self, problem: ProblemLike, task: str | None = None, schedule: ScheduleLike | None = None
    ) -> Description:
        """What the service understands of a problem, without solving it."""
        response = self._connection.send("POST", "/v1/problems/validate", _body(problem, task, schedule=schedule))
        return Description.model_validate_json(response.content)

    def import_problem(
        self, path: str | PathLike[str], /, *, unknown: Names = None, observe: Names = None, **keys: Any
    ) -> dict[str, Any]:
        """A problem to submit, from an SBML model or a PEtab problem. The keywords are those of `Problem.from_sbml`.

        The service does the reading. It is sent the main file and those that it names, and no others.
        """
        from oedengine.files.importing.sources import listed, on_disk, packed

        content, main = packed(on_disk(path))
        body = {"name": "upload.zip", "base64": base64.b64encode(content).decode(), "main": main, "keys": keys}
        body |= {"unknown": listed(unknown), "observe": listed(observe)}
        problem: dict[str, Any] = self._connection.send("POST", "/v1/problems/import", body).json()["problem"]
        return problem

    def job(self, job_id: str) -> "Job":
        response = self._connection.send("GET", _job_path(job_id))
        return Job(self._connection, JobInfo.model_validate_json(response.content))

    def jobs(self, limit: int | None = None, *, search: str | None = None) -> list["Job"]:
        """This key's jobs, newest first: all of them, or the first `limit`.

        `search` keeps those with all its words in their name, task or status, or with that id.
        """
        found: list[Job] = []
        query: dict[str, Any] = {"limit": min(limit or 500, 500)} | ({"search": search} if search else {})
        while limit is None or len(found) < limit:
            page = JobPage.model_validate_json(self._connection.send("GET", "/v1/jobs", query=query).content)
            found += [Job(self._connection, info) for info in page.jobs]
            if page.next is None:
                break
            query["after"] = page.next
        return found[:limit]


class Job:
    """A job on the service. `job.status`, `job.value` and the other fields of JobInfo are up to date."""

    def __init__(self, connection: Connection, info: JobInfo) -> None:
        self._connection, self._path = connection, _job_path(info.id)
        self.id = info.id
        self._saw(info)

    def _saw(self, info: JobInfo) -> Self:
        self.info = info
        """The job as it was last seen, which costs no request."""
        self._seen_at = time.monotonic()
        return self

    def _update(self, method: str, tail: str = "") -> Self:
        return self._saw(JobInfo.model_validate_json(self._connection.send(method, self._path + tail).content))

    def __getattr__(self, name: str) -> Any:
        if name not in JobInfo.model_fields:
            raise AttributeError(f"a Job has no attribute {name!r}")
        changes = name not in ("name", "task", "created_at") and self.info.finished_at is None
        if changes and time.monotonic() - self._seen_at > _FRESH_SECONDS:
            self.refresh()
        return getattr(self.info, name)

    def __repr__(self) -> str:
        return f"<Job {self.id} {self.info.status}>"

    def refresh(self) -> Self:
        return self._update("GET")

    def iterates(self, after: int = -1, *, on_stage: Callable[[str], object] | None = None) -> Iterator[Iterate]:
        """Each iterate once and in order, as it comes, until the job ends; across dropped connections.

        `on_stage` hears what the job is doing, whenever that changes.
        """
        for event, data in self._connection.events(f"{self._path}/events?after={after:d}"):
            if event == "end":
                self._saw(JobInfo.model_validate_json(data))
                return
            if event == "stage" and on_stage:
                on_stage(json.loads(data)["stage"])
            if event == "iterate":
                yield Iterate.model_validate_json(data)

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the result. Raises JobFailed, JobCancelled, or JobTimeout after `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            left = max(deadline - time.monotonic(), 0)
            query = {"wait": min(left, _LONGEST_WAIT, self._connection.timeout / 2)}
            try:
                response = self._connection.send("GET", f"{self._path}/result", query=query, retry_seconds=left)
            except Conflict as conflict:
                self._saw(conflict.document.job or self.info)
            else:
                self._seen_at = -math.inf
                return parse_result(response.content)
            if self.info.finished_at is not None:
                raise (JobFailed if self.info.status == "failed" else JobCancelled)(self.info)
            if time.monotonic() >= deadline:
                raise JobTimeout(self.info)

    def cancel(self) -> Self:
        """Stop the job without a result. It keeps its iterates. A job that has ended stays as it is."""
        return self._update("POST", "/cancel")

    def interrupt(self) -> Self:
        """Make the job wrap up now. Its result is the best schedule so far."""
        return self._update("POST", "/interrupt")

    def delete(self) -> None:
        """Cancel the job and remove every trace of it."""
        with suppress(NotFound):
            self._connection.send("DELETE", self._path)

    def replan(
        self,
        data: Iterable[Any] | str | PathLike[str],
        now: float | None = None,
        budget: float | None = None,
        *,
        start: StartLike | None = None,
        idempotency_key: str | None = None,
    ) -> "Job":
        """A new job that plans the rest, given new readings `[{time, sensor, value}]` or a file of them.

        It waits for this job's result. The budget is this job's less the readings' cost, unless it is given.
        `start` is when time 0 was, for a file of dates or clock times.
        """
        if isinstance(data, str | PathLike):
            data = read_data(data, self.problem(), start=start)
        elif start is not None:
            raise ProblemError.at("start", "is only for a file of readings; in a list, times are numbers")
        self.result()
        body = {"data": list(data), "now": now, "budget": budget}
        return _create(self._connection, f"{self._path}/replan", body, idempotency_key)

    def problem(self) -> dict[str, Any]:
        """The request as it was stored. It can be submitted again."""
        return self._connection.send("GET", f"{self._path}/problem").json()

    def description(self) -> Description:
        """Its `channels` and `times` label the weights of the iterates."""
        return Description.model_validate_json(self._connection.send("GET", f"{self._path}/description").content)
