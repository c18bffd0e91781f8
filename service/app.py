"""The FastAPI app."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI

import oedengine
from service import errors, openapi, pages
from service.backend import open_backend
from service.guards import Guard
from service.proxies import BehindProxy
from service.routes import dashboard, health, jobs, outputs, problems
from worker.settings import Settings, read_settings
from worker.store import Store


def create_app(settings: Settings | None = None, data_dir: Path | None = None) -> FastAPI:
    """`data_dir` is where a private Redis writes, so that a full disk can be named."""
    settings = settings or read_settings()
    store = Store(settings)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with open_backend(store, data_dir) as app.state.backend:
            yield

    app = FastAPI(
        title="oedengine",
        summary="When to measure, and with which sensor.",
        description="Submit a problem, follow its iterates, and fetch the result. Errors follow RFC 9457.",
        version=oedengine.__version__,
        docs_url=None,
        redoc_url=None,
        lifespan=lifespan,
        generate_unique_id_function=lambda route: route.name,
    )
    for module in (jobs, outputs, problems, health, dashboard):
        app.include_router(module.router)
    pages.install(app)
    errors.install(app)
    openapi.install(app, needs_key=bool(settings.api_keys))
    app.state.metrics = health.Metrics(store)
    app.add_middleware(Guard, settings=settings, public_prefixes=tuple(pages.PUBLIC_PREFIXES))
    app.add_middleware(health.Stopwatch, metrics=app.state.metrics)
    app.add_middleware(BehindProxy, root_path=settings.root_path)
    return app
