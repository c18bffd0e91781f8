"""Lets many requests wait for jobs to change, on one subscription to Redis."""

import asyncio
import logging
import threading
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from weakref import WeakValueDictionary

from worker.errors import Unavailable
from worker.records import JobRecord
from worker.store import Store

log = logging.getLogger("oed.api")

# Announcements are lost while Redis restarts, so followers also look for themselves this often.
_LOOK_SECONDS = 2
_LOOK_SECONDS_UNANNOUNCED = 0.1

Page = tuple[JobRecord, list[bytes]]


class Moment:
    """One job between two changes. Its followers share their reads."""

    def __init__(self, store: Store, job_id: str) -> None:
        self._store, self._job_id = store, job_id
        self._reads: dict[tuple[str, int], asyncio.Task[Page]] = {}
        self.over = asyncio.Event()

    async def iterates(self, owner: str, after: int) -> Page:
        key = (owner, after)
        if (read := self._reads.get(key)) is None:
            read = asyncio.create_task(asyncio.to_thread(self._store.iterates, owner, self._job_id, after))
            self._reads[key] = read
            read.add_done_callback(lambda _: self._reads.pop(key))
        return await asyncio.shield(read)


class Feed:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._moments: WeakValueDictionary[str, Moment] = WeakValueDictionary()
        self._loop = asyncio.get_running_loop()
        self.closed = False
        self._look_seconds: float = _LOOK_SECONDS
        threading.Thread(target=self._listen, name="feed", daemon=True).start()

    def close(self) -> None:
        """End every wait, so that the server can stop. Safe in a signal handler."""
        self.closed = True
        self._loop.call_soon_threadsafe(lambda: list(map(self._changed, list(self._moments))))

    async def moments(self, job_id: str, seconds: float) -> AsyncIterator[Moment]:
        """One at once, and another whenever the job may have changed, for this many seconds."""
        deadline = time.monotonic() + seconds
        while True:
            moment = self._moments.setdefault(job_id, Moment(self._store, job_id))
            yield moment
            if self.closed or (left := deadline - time.monotonic()) <= 0:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left, self._look_seconds)):
                    await moment.over.wait()

    def _changed(self, job_id: str) -> None:
        if moment := self._moments.pop(job_id, None):
            moment.over.set()

    def _listen(self) -> None:
        while not self.closed:
            with suppress(Unavailable):
                for job_id in self._store.changes():
                    if self.closed:
                        return
                    if job_id is not None and job_id in self._moments:
                        self._loop.call_soon_threadsafe(self._changed, job_id)
                log.info("Redis allows this user no channel, so followers poll; `&oed:*` in its ACL spares that")
                self._look_seconds = _LOOK_SECONDS_UNANNOUNCED
                return
            time.sleep(0.2)
