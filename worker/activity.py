"""What a worker process is doing, as its keeper thread sees it."""

import time

from oedengine.runtime import Runtime
from worker.records import Beat, Lease

NO_LEASE = Lease("", "")


class Activity:
    def __init__(self, lease: Lease, runtime: Runtime) -> None:
        self.lease = lease
        self.runtime = runtime
        self.leaving = False
        """The process has been asked to end."""
        self.stopped_at: float | None = None

    def hear(self, beat: Beat) -> None:
        """Act on news from the store. Runs in the keeper's thread."""
        raise NotImplementedError

    def stop(self) -> None:
        """Abandon the work. If it does not heed this soon, the keeper ends the process."""
        self.runtime.stop()
        self.stopped_at = self.stopped_at or time.monotonic()
