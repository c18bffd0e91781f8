"""Runs a claimed job for one slice: until it ends, or must make way."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from oedengine.errors import ProblemError
from oedengine.problem.request import Request
from oedengine.results import Iterate, Notice
from oedengine.run import Run, describe
from oedengine.runtime import Stopped
from worker.activity import Activity
from worker.engine import ENGINE
from worker.errors import Unavailable
from worker.records import Beat, Claim, pack_iterates
from worker.settings import MIB
from worker.sharing import SharingRuntime
from worker.store import Store

log = logging.getLogger("oed.worker")

_SAVE_SECONDS = 0.1
# Saving and setting up again should each cost a small part of the time spent on the job itself.
_WORK_PER_SAVE = 20
_WORK_PER_SET_UP = 4
_STARTED_AGAIN = Notice(
    code="started_again",
    message="Another version of oedengine left this job half done, so it was started again from the beginning.",
)


class Slice(Activity):
    runtime: SharingRuntime

    def __init__(self, store: Store, claim: Claim) -> None:
        super().__init__(claim.lease, SharingRuntime(store, claim.lease, claim.spare_workers))
        self._store, self._settings, self._claim = store, store.settings, claim
        self._unsaved: list[Iterate] = []
        self._began = time.monotonic()
        self._save_at = self._began + _SAVE_SECONDS
        self._last_beat: Beat | None = None
        self._others_wait = self._urgent = False
        self._told: str | None = None
        self._foreign = claim.job.engine != ENGINE
        self._restarts = claim.job.restarts + (self._foreign and claim.checkpoint is not None)
        reached = 0 if self._foreign else claim.job.iteration or 0
        if claim.job.interrupted or reached >= self._settings.max_iterations:
            self.runtime.interrupt()

    def hear(self, beat: Beat) -> None:
        self.runtime.spare_workers = beat.spare_workers
        # A job seen only once was probably on its way to an idle worker.
        self._others_wait = bool(beat.waiting and self._last_beat and self._last_beat.waiting)
        self._urgent, self._last_beat = bool(beat.urgent), beat
        if beat.interrupted:
            self.runtime.interrupt()
        if not beat.held:
            self.stop()
        elif time.monotonic() - self._began > self._settings.max_run_seconds + self._settings.wrap_up_seconds:
            limit = self._settings.max_run_seconds
            self._store.fail(self.lease, f"it had no answer at the limit of {limit:g} s (OED_MAX_RUN_SECONDS)")
            self.stop()
        elif (stage := self.runtime.stage) and stage != self._told:
            self._store.tell(self.lease, stage)
            self._told = stage

    def run(self) -> None:
        try:
            outcome = self._attempt()
        except Stopped:
            outcome = "stopped"
            with suppress(Unavailable):
                self._store.release(self.lease)
        log.info("job %s %s after %.3f s", self.lease.job_id, outcome, time.monotonic() - self._began)

    def _attempt(self) -> str:
        try:
            return self._solve()
        except Stopped:
            raise
        except ProblemError as error:
            reason = str(error)
        except MemoryError:
            reason = "it ran out of memory; try fewer candidate times, channels or atoms"
        except Exception as error:
            log.exception("job %s met a fault in oedengine", self.lease.job_id)
            reason = f"a fault in oedengine ({type(error).__name__}); the worker's log has the details"
        self._write(self._store.fail, reason)
        return "failed"

    def _solve(self) -> str:
        claim = self._claim
        request = Request.from_document(json.loads(claim.request), self._settings.limits)
        if self._foreign:
            self._write(self._store.adopt, describe(request, self._settings.limits).model_dump_json())
        checkpoint = json.loads(claim.checkpoint) if claim.checkpoint and not self._foreign else None
        log.debug("job %s starts after iteration %s", claim.job.id, claim.job.iteration)
        run = Run(request, self.runtime, checkpoint, time_limit=self._settings.max_run_seconds)
        ready, warm = self._began, None
        for progress in run.steps():
            now = time.monotonic()
            if progress.phase == "setup":
                ready = now
                continue
            # Methods build much of what they need in their first step.
            warm = warm or now
            if progress.iterate is not None:
                self._unsaved.append(progress.iterate)
                if progress.iterate.iteration >= self._settings.max_iterations:
                    self.runtime.interrupt()
            step_back = self.leaving or self._must_make_way(warm - self._began, now - ready)
            if step_back or now >= self._save_at:
                self._write(self._store.save, self._take_iterates(), json.dumps(run.checkpoint()))
                cost = time.monotonic() - now
                self._save_at = now + min(max(_SAVE_SECONDS, _WORK_PER_SAVE * cost), cost + 2)
            if step_back:
                self._write(self._store.release)
                return "stepped back"
        result = run.result
        if self._restarts:
            result = result.model_copy(update={"warnings": [*result.warnings, _STARTED_AGAIN]})
        value = getattr(result, "value", None)
        self._write(self._store.succeed, self._take_iterates(), result.model_dump_json(), value)
        return "succeeded"

    def _must_make_way(self, set_up: float, worked: float) -> bool:
        if not self._others_wait or worked < self._settings.slice_seconds or self.runtime.out_of_time:
            return False
        # Workers of two versions would otherwise undo each other's slices for ever.
        if self._restarts > 1:
            return False
        return self._urgent or worked >= _WORK_PER_SET_UP * set_up

    def _take_iterates(self) -> bytes:
        iterates, self._unsaved = self._unsaved, []
        return pack_iterates(iterates, self._settings.max_iterates_mib * MIB)

    def _write(self, operation: Callable[..., bool], *arguments: Any) -> None:
        """Waits out an outage of Redis. Raises Stopped if the job is no longer this worker's."""
        while True:
            try:
                if operation(self.lease, *arguments):
                    return
                raise Stopped
            except Unavailable:
                self.runtime.check()
                time.sleep(self._settings.beat_seconds)
