"""`oed jobs`."""

import typer

from oedclient import Client, Job
from oedclient.models import JobInfo
from service.cli.terminal import json_text, print_table


def connect(context: typer.Context, url: str | None, api_key: str | None) -> Client:
    """The options may stand before or after the subcommand."""
    client = Client(url or context.obj["url"], api_key or context.obj["api_key"])
    return context.with_resource(client)


def _row(job: JobInfo) -> dict[str, object]:
    return {
        "id": job.id,
        "status": job.status,
        "task": job.task,
        "created": f"{job.created_at.astimezone():%Y-%m-%d %H:%M:%S}",
        "iteration": job.iteration,
        "value": None if job.value is None else f"{job.value:.6g}",
        "name": job.name,
    }


def print_jobs(jobs: list[Job], as_json: bool) -> None:
    if as_json:
        print(f"[{','.join(json_text(job.info) for job in jobs)}]")
    elif jobs:
        rows = [_row(job.info) for job in jobs]
        print_table([list(rows[0]), *(list(row.values()) for row in rows)])
    else:
        print("There are no jobs.")


def print_job(job: Job, as_json: bool) -> None:
    if as_json:
        print(json_text(job.info))
        return
    errors = [("error", line) for line in (job.info.error or "").split("\n") if line]
    print_table([*_row(job.info).items(), ("attempts", job.info.attempts), *errors])
    if job.info.status == "succeeded":
        print(f"\n{job.result()}")
