"""Liveness, readiness and metrics."""

import time
from asyncio import to_thread
from collections.abc import Iterator

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.backend import backend_of
from service.errors import Refusal
from service.openapi import refusals
from worker.errors import Unavailable
from worker.store import Store

router = APIRouter(tags=["health"])

_TOTALS = {
    "submitted": ("oed_jobs_submitted", "Jobs accepted."),
    "deaths": ("oed_worker_deaths", "Workers that died while they ran a job."),
    "chunks": ("oed_shared_chunks", "Chunks of Monte Carlo blocks that one worker computed for another."),
}


class Metrics:
    """Requests are this process's. The rest comes from the store, and covers the whole service."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.registry = CollectorRegistry()
        self.registry.register(self)
        self.requests = Histogram(
            "oed_http_request_seconds",
            "Time until a response starts.",
            ("route", "status"),
            registry=self.registry,
        )

    def collect(self) -> Iterator[Metric]:
        try:
            census = self._store.census()
        except Unavailable:
            census = None
        yield GaugeMetricFamily("oed_redis_up", "1 if Redis answers.", census is not None)
        if census is None:
            return
        yield GaugeMetricFamily("oed_workers", "Workers that are alive.", len(census.workers))
        yield GaugeMetricFamily("oed_jobs_queued", "Jobs that wait for a worker.", census.queued)
        yield GaugeMetricFamily("oed_jobs_running", "Jobs that have a worker.", census.running)
        for key, (name, meaning) in _TOTALS.items():
            yield CounterMetricFamily(name, meaning, int(census.totals.get(key, 0)))
        finished = CounterMetricFamily("oed_jobs_finished", "Jobs that have ended.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            finished.add_metric([status], int(census.totals.get(status, 0)))
        yield finished


class Stopwatch:
    """Middleware that times each request under its route's name, never its path, which users choose."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()

        async def timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "name", None) or "none"
                self._metrics.requests.labels(route, message["status"]).observe(time.perf_counter() - started)
            await send(message)

        await self._app(scope, receive, timed)


@router.get("/healthz")
async def liveness() -> dict[str, str]:
    """The API itself answers."""
    return {"status": "ok"}


@router.get("/readyz", responses=refusals(503))
async def readiness(request: Request) -> dict[str, str | int]:
    """Redis answers, and at least one worker is alive."""
    census = await to_thread(backend_of(request).store.census)
    if not census.workers:
        raise Refusal(503, "no worker is alive; jobs are accepted, and wait for one", {"Retry-After": "1"})
    return {"status": "ready", "workers": len(census.workers)}


@router.get("/metrics", response_class=PlainTextResponse, responses=refusals(401, 403))
async def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    return Response(
        await to_thread(generate_latest, request.app.state.metrics.registry), media_type=CONTENT_TYPE_LATEST
    )
