"""What the routes work with."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from fastapi import Request

from service.feed import Feed
from service.sandbox import Sandbox
from worker.settings import Settings
from worker.store import Store
from worker.sweeper import Sweeper

# Each holds at most one of redis-py's 100 connections.
_STORE_THREADS = 32


@dataclass(frozen=True)
class Backend:
    settings: Settings
    store: Store
    feed: Feed
    sandbox: Sandbox
    data_dir: Path | None


def backend_of(request: Request) -> Backend:
    return request.app.state.backend


async def _sweep(store: Store) -> None:
    sweeper = Sweeper(store)
    while True:
        await asyncio.to_thread(sweeper.tick)
        await asyncio.sleep(store.settings.beat_seconds)


@asynccontextmanager
async def open_backend(store: Store, data_dir: Path | None) -> AsyncIterator[Backend]:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_STORE_THREADS))
    sandbox = Sandbox(store.settings)
    backend = Backend(store.settings, store, Feed(store), sandbox, data_dir)
    sweeping = asyncio.create_task(_sweep(store))
    try:
        yield backend
    finally:
        sweeping.cancel()
        backend.feed.close()
        sandbox.close()
