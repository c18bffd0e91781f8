"""The housekeeping that every API and every supervisor does, so that it never depends on one of them."""

import logging
import time

from worker.errors import Unavailable, Unusable
from worker.store import Store

log = logging.getLogger("oed.store")


class Sweeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._due = 0.0
        self._reachable: bool | None = None
        self._told: set[str] = set()

    def tick(self) -> None:
        """Sweep, if it is time to."""
        if time.monotonic() < self._due:
            return
        try:
            if not self._reachable:
                self._store.check()
            for job_id in self._store.sweep():
                log.warning("job %s lost its worker, which stopped answering", job_id)
            if not self._reachable:
                self._greet()
        except Unusable as error:
            self._tell_once(str(error))
            self._reachable = False
        except Unavailable as error:
            if self._reachable is not False:
                log.warning("Redis is away; waiting for it (%s)", error)
            self._reachable = False
            return
        else:
            self._reachable = True
            self._told.clear()
        self._due = time.monotonic() + self._store.settings.sweep_seconds

    def _tell_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            log.error("%s", message)

    def _greet(self) -> None:
        if self._reachable is False:
            log.info("Redis is back")
        for name, value in self._store.unsafe_configuration().items():
            log.warning("Redis can lose jobs unless it is set to `%s %s`", name, value)
