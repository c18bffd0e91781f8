"""Where the work runs: the threads that compute Monte Carlo blocks, and the flags that end it early."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, TypeVar

Item = TypeVar("Item")
Found = TypeVar("Found")
Tally = dict[str, Any]
"""What one block returns: name → NumPy array of floats."""

# Blocks quicker than this spend most of their time in Python, where threads only wait for each other.
_WORTH_A_THREAD = 1e-3
# Once time is up, work may take so many seconds or this share longer to end by itself, before it is abandoned.
_GRACE, _GRACE_SHARE = 0.3, 0.05
_OPTIONAL_SINCE = ContextVar[float | None]("optional_since", default=None)


class _Late(Exception):
    pass


class Stopped(Exception):
    """The run was told to stop. Its last checkpoint still holds."""


@dataclass(frozen=True)
class Batch:
    """Blocks of samples that can be computed in any order, here or in another process."""

    blocks: int
    compute: Callable[[int], Tally]
    """Computes block i here. It is safe to call from several threads."""
    describe: Callable[[], dict[str, Any]]
    """JSON values from which `oedengine.run.BlockServer` computes the same blocks elsewhere."""


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders that may limit this process's CPU time on Linux: its own control groups, and those above."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # A container sees its own group at the top, whatever path the host gives it.
                own = Path(path.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / group for group in (own, *own.parents))


@cache
def _cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time a container allows."""
    quota = math.inf
    for group in _control_groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No limit is written as "max" in version 2, and as -1 in version 1.
            with suppress(OSError, ValueError):
                allowed, period = map(int, b" ".join((group / name).read_bytes() for name in files).split())
                quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


class Runtime:
    """Runs blocks on this machine's threads. A worker overrides `map_blocks` to share them out."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()
        self.deadline: float | None = None
        """On the clock of `time.monotonic`."""
        self.block_seconds = 0.0
        """What the last block took, which is the best guess for the next."""
        self.stage: str | None = None
        """What the run is doing, in words."""
        self.on_stage: Callable[[str], object] | None = None
        self._stopped = False
        self._interrupted = math.inf
        self._kept_back = 0.0

    def tell(self, stage: str) -> None:
        if stage != self.stage:
            self.stage = stage
            if self.on_stage:
                self.on_stage(stage)

    def stop(self) -> None:
        """Abandon the work: the run raises Stopped at its next check. Safe in a signal handler."""
        self._stopped = True

    def interrupt(self) -> None:
        """Wrap up as at a time limit, and return the best schedule so far. Safe in a signal handler."""
        self._interrupted = min(self._interrupted, time.monotonic())

    def check(self) -> None:
        """Every loop that can take long calls this."""
        if self._stopped:
            raise Stopped
        since, end = _OPTIONAL_SINCE.get(), min(self._interrupted, self._end)
        if since is not None and time.monotonic() > end + max(_GRACE, _GRACE_SHARE * (end - since)):
            raise _Late

    def unless_late(self, work: Callable[[], Found], otherwise: Callable[[], Found]) -> Found:
        """Do the work; or the other if time is up, or runs out before the work can end."""
        if not self.out_of_time:
            outer = _OPTIONAL_SINCE.set(time.monotonic())
            try:
                with suppress(_Late):
                    return work()
            finally:
                _OPTIONAL_SINCE.reset(outer)
        return otherwise()

    def keep_back(self, seconds: float) -> None:
        """Be out of time at least so long before the deadline, to leave room for wrapping up."""
        self._kept_back = max(self._kept_back, seconds)

    @property
    def _end(self) -> float:
        return math.inf if self.deadline is None else self.deadline - self._kept_back

    @property
    def out_of_time(self) -> Literal["interrupted", "time_limit"] | None:
        """Why the work must finish now, if it must. Loops that only improve an answer then end."""
        if self._interrupted < math.inf:
            return "interrupted"
        return "time_limit" if time.monotonic() >= self._end else None

    @cached_property
    def _helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(max(self.threads - 1, 1))

    def map(self, work: Callable[[Item], Found], items: Sequence[Item], threads: int | None = None) -> list[Found]:
        """`work` of each item, on this machine's threads. The caller works too, so calls may be nested."""
        found, waiting = dict[int, Found](), iter(range(len(items)))

        def serve() -> None:
            try:
                for index in waiting:
                    self.check()
                    found[index] = work(items[index])
            finally:
                # After an error, the other threads find nothing left to do.
                deque(waiting, maxlen=0)

        helpers = [
            self._helpers.submit(copy_context().run, serve) for _ in range(min(threads or self.threads, len(items)) - 1)
        ]
        try:
            serve()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return [found[index] for index in range(len(items))]

    def map_blocks(self, batch: Batch) -> Iterator[Tally]:
        """The tallies in block order. The caller may close the iterator early; few are held at once."""
        first = 0
        while first < batch.blocks and (self.threads == 1 or self.block_seconds < _WORTH_A_THREAD or batch.blocks == 1):
            yield self.compute(batch, first)
            first += 1
        if first == batch.blocks:
            return
        pool, waiting = ThreadPoolExecutor(self.threads), deque[Future[Tally]]()
        try:
            for index in range(first, batch.blocks):
                waiting.append(pool.submit(copy_context().run, self.compute, batch, index))
                if len(waiting) > 2 * self.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def compute(self, batch: Batch, index: int) -> Tally:
        self.check()
        started = time.thread_time()
        tally = batch.compute(index)
        self.block_seconds = max(time.thread_time() - started, 1e-6)
        return tally
