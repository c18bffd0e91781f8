"""One worker process: Celery calls `work` in the main thread, while a keeper thread minds the lease."""

import logging
import os
import secrets
import time
from contextlib import suppress
from typing import NoReturn

from worker.activity import NO_LEASE
from worker.errors import Unavailable
from worker.records import Claim
from worker.sharing import Helper
from worker.slices import Slice
from worker.store import Store

log = logging.getLogger("oed.worker")

_SECONDS_TO_CHECKPOINT = 0.5
_SECONDS_TO_HEED = 2


class WorkerProcess:
    def __init__(self, name: str, store: Store) -> None:
        self._name, self._store, self._settings = name, store, store.settings
        self._helper = Helper(store)
        self._activity: Slice | Helper | None = None
        self._leaving_since: float | None = None
        self._ignored_beats = 0

    def work(self) -> None:
        """Run a slice of the next job, or else help a running one. A needless message is harmless."""
        try:
            if claim := self._claim():
                self._helper.forget()
                self._activity = Slice(self._store, claim)
            else:
                self._activity = self._helper
            self._activity.run()
        finally:
            self._activity, self._ignored_beats = None, 0
        if self._leaving_since:
            self._end()

    def leave(self) -> None:
        """Checkpoint and end. Safe in a signal handler."""
        self._leaving_since = self._leaving_since or time.monotonic()
        if activity := self._activity:
            activity.leaving = True

    def _claim(self) -> Claim | None:
        token = secrets.token_hex(8)
        while not self._leaving_since:
            # The same token again finds a claim whose answer was lost.
            with suppress(Unavailable):
                return self._store.claim(self._name, token)
            time.sleep(self._settings.beat_seconds)
        return self._end()

    def keep(self) -> NoReturn:
        """The keeper thread."""
        try:
            while True:
                self._beat()
                self._enforce()
                time.sleep(self._settings.beat_seconds)
        except Exception:
            log.exception("the keeper thread failed")
        os._exit(1)

    def _beat(self) -> None:
        activity = self._activity
        lease = activity.lease if activity else NO_LEASE
        try:
            beat = self._store.beat(self._name, lease)
            if activity and activity.lease == lease:
                activity.hear(beat)
        except Unavailable:
            self._ignored_beats = 0
        else:
            self._ignored_beats = self._ignored_beats + 1 if beat.messages and not activity else 0

    def _enforce(self) -> None:
        activity, now = self._activity, time.monotonic()
        if self._leaving_since:
            if activity is None:
                self._end()
            activity.leaving = True
            if now - self._leaving_since > _SECONDS_TO_CHECKPOINT:
                activity.stop()
        if activity and now - (activity.stopped_at or now) > _SECONDS_TO_HEED:
            log.warning("job %s did not heed a stop, so its process ends", activity.lease.job_id)
            self._end()
        if self._ignored_beats * self._settings.beat_seconds > self._settings.lease_seconds:
            log.warning("this worker idles while messages wait, so it starts afresh")
            self._end()

    def _end(self) -> NoReturn:
        """Status 0 tells the supervisor to requeue any job without blame. Celery has nothing to save."""
        os._exit(0)
