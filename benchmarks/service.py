"""The service on real processes: latency, sharing one job, many followers, and a soak with random kills."""

import asyncio
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from benchmarks import service_sharing, service_soak
from benchmarks.harness import duration, side_by_side, table, timed
from oedengine.problem.request import Request
from oedengine.run import Run
from tests.service.problems import endless, tiny, under_way
from tests.stack import Stack, fresh_stack

_BARE_WORKER = """
import sys, celery
app = celery.Celery(broker=sys.argv[1], backend=sys.argv[1])
@app.task(name="nothing")
def nothing(): pass
app.worker_main(["--quiet", "worker", "--concurrency", "1"])
"""


@contextmanager
def bare_celery(redis_url: str) -> Iterator[Any]:
    """Celery as its own tutorial sets it up: a prefork worker, and Redis as broker and result backend."""
    from celery import Celery

    with subprocess.Popen([sys.executable, "-c", _BARE_WORKER, redis_url], stderr=subprocess.DEVNULL) as worker:
        try:
            yield Celery(broker=redis_url, backend=redis_url)
        finally:
            worker.terminate()


def latency() -> None:
    problem = tiny(task="evaluate")
    with fresh_stack() as stack, stack.client() as client, bare_celery(stack.redis_url) as celery:
        bare, *jobs = side_by_side(
            lambda: celery.send_task("nothing").get(timeout=60),
            lambda: client.submit(problem).result(),
            lambda: client.submit(tiny()).result(),
            repeats=200,
        )
    solves = [
        timed(lambda document=document: list(Run(Request.from_document(document)).steps()), repeats=50)  # type: ignore[misc]
        for document in (problem, tiny())
    ]
    names = ("`two-sensors`, evaluated", "`two-sensors`, optimised and planned")
    table(
        "From submitting a tiny job to its result, on one Redis that syncs every write",
        ["Work", "Median", "Of which solving", "Times the bare round trip"],
        [
            ("a bare Celery task that does nothing", duration(bare.warm), "", "1"),
            *(
                (name, duration(job.warm), duration(solve.warm), f"{job.warm / bare.warm:.1f}")
                for name, job, solve in zip(names, jobs, solves, strict=True)
            ),
        ],
    )


def followers(count: int = 200, seconds: float = 10) -> None:
    async def follow(host: str, port: int, job_id: str, seen: list[int], index: int) -> None:
        reader, writer = await asyncio.open_connection(host, port)
        writer.write(f"GET /v1/jobs/{job_id}/events HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        try:
            while chunk := await reader.read(2**16):
                seen[index] += chunk.count(b"event: iterate")
        finally:
            writer.close()

    def health(stack: Stack, seconds: float) -> list[float]:
        waits, deadline = [], time.monotonic() + seconds
        while (started := time.monotonic()) < deadline:
            stack.http.get("/healthz").raise_for_status()
            waits.append(time.monotonic() - started)
            time.sleep(0.02)
        return waits

    async def crowd(stack: Stack, job_ids: list[str], seen: list[int]) -> list[float]:
        url = stack.http.base_url
        tasks = [
            asyncio.create_task(follow(url.host, url.port, job_ids[i % len(job_ids)], seen, i)) for i in range(count)
        ]
        waits = await asyncio.to_thread(health, stack, seconds)
        for task in tasks:
            task.cancel()
        return waits

    seen = [0] * count
    with fresh_stack(workers=2) as stack, stack.client() as client:
        jobs = [client.submit(endless(samples=65536)) for _ in range(2)]
        for job in jobs:
            under_way(job)
        quiet = health(stack, 3)
        crowded = asyncio.run(crowd(stack, [job.id for job in jobs], seen))
    table(
        "/healthz while clients follow two jobs that keep two workers busy",
        ["Followers", "Median", "99th percentile", "Iterates that each got"],
        [
            (
                followers,
                duration(statistics.median(waits)),
                duration(statistics.quantiles(waits, n=100, method="inclusive")[98]),
                got,
            )
            for followers, waits, got in ((0, quiet, ""), (count, crowded, f"{min(seen)} to {max(seen)}"))
        ],
    )


def main() -> None:
    latency()
    service_sharing.main()
    followers()
    service_soak.main()


if __name__ == "__main__":
    main()
