"""The housekeeping that every API and every supervisor does, so that it never depends on one of them."""

import logging
import time

from worker.store import Store, Unavailable

log = logging.getLogger("oed.store")


class Sweeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._due = 0.0
        self._reachable: bool | None = None

    def tick(self) -> None:
        """Sweep, if it is time to."""
        if time.monotonic() < self._due:
            return
        try:
            for job_id in self._store.sweep():
                log.warning("job %s lost its worker, which stopped answering", job_id)
            if not self._reachable:
                self._greet()
        except Unavailable as error:
            if self._reachable is not False:
                log.warning("Redis is away; waiting for it (%s)", error)
            self._reachable = False
        else:
            self._reachable = True
            self._due = time.monotonic() + self._store.settings.sweep_seconds

    def _greet(self) -> None:
        if self._reachable is False:
            log.info("Redis is back")
        for name, value in self._store.unsafe_configuration().items():
            log.warning("Redis can lose jobs unless it is set to `%s %s`", name, value)
