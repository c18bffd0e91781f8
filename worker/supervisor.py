"""Starts child processes, starts them again when they die, and stops them in order."""

import ctypes
import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import TracebackType
from typing import Self

import psutil

from oedengine.runtime import available_cores
from worker.errors import Unavailable
from worker.settings import MIB
from worker.store import Store

log = logging.getLogger("oed.supervisor")

# -P keeps a folder named `worker` or `service` in the current directory from standing in for ours.
PYTHON = (sys.executable, "-P", "-m")
ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_TICK_SECONDS = 0.1
_SECONDS_TO_STOP = 4
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def _die_with_parent() -> None:
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _describe_exit(status: int) -> str:
    if status == -signal.SIGKILL:
        return "was killed (SIGKILL), as happens when a machine runs out of memory"
    return f"ended with signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"


class Child:
    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: Mapping[str, str] = {},
        files: Sequence[int] = (),
    ) -> None:
        self.name, self.command = name, list(command)
        self.environment, self.files = environment, files
        self.process: subprocess.Popen[bytes] | None = None
        self._start_at = self._delay = 0.0
        self.early_deaths = 0
        """How often in a row it has died soon after starting."""

    def start(self) -> None:
        self._start_at = time.monotonic()
        self.process = subprocess.Popen(
            self.command,
            env={**os.environ, **self.environment},
            stdin=subprocess.DEVNULL,
            pass_fds=self.files,
            # A group of its own, so that Ctrl-C reaches the supervisor alone, which stops Redis last.
            process_group=0,
            preexec_fn=_die_with_parent,
        )

    def tend(self) -> None:
        if self.process is None:
            if time.monotonic() >= self._start_at:
                self.start()
        elif (status := self.process.poll()) is not None:
            self.process = None
            log.warning("%s %s; starting it again", self.name, self.cause(status))
            self.ended(self.cause(status) if status else None)
            self.early_deaths = self.early_deaths + 1 if time.monotonic() - self._start_at < 10 else 0
            self._start_at = time.monotonic() + min(max(self.early_deaths - 3, 0), 3)

    def cause(self, status: int) -> str:
        return _describe_exit(status)

    def advice(self) -> str:
        """What to tell a user if it cannot start."""
        return "see the messages above"

    def ended(self, fault: str | None) -> None:
        """Tidy up after the process. `fault` says how it died, unless it was meant to end."""


class WorkerChild(Child):
    def __init__(self, store: Store, environment: Mapping[str, str]) -> None:
        super().__init__("a worker", [], environment)
        self._store = store
        self.identity = ""

    def start(self) -> None:
        self.identity = f"{socket.gethostname()}:{secrets.token_hex(4)}"
        self._too_large = False
        self.command = [*PYTHON, "worker", self.identity]
        super().start()

    def tend(self) -> None:
        super().tend()
        with suppress(psutil.Error):
            most = self._store.settings.worker_memory_mib * MIB
            if self.process and psutil.Process(self.process.pid).memory_info().rss > most:
                self._too_large = True
                self.process.kill()

    def cause(self, status: int) -> str:
        if self._too_large:
            most = self._store.settings.worker_memory_mib
            return f"used more than {most} MiB of memory (OED_MAX_WORKER_MEMORY_MIB)"
        return super().cause(status)

    def ended(self, fault: str | None) -> None:
        # This only saves time: if Redis is away, the lease runs out instead.
        with suppress(Unavailable):
            if job_id := self._store.vacate(self.identity, fault):
                log.warning("job %s lost its worker, which %s", job_id, fault or "was told to stop")


def worker_children(store: Store, count: int | None) -> list[WorkerChild]:
    """Workers that share this machine's cores between them: one each, unless there are fewer workers."""
    cores = available_cores()
    count = cores if count is None else count
    environment = {**ONE_BLAS_THREAD, "OED_REDIS_URL": store.settings.redis_url or ""}
    shares = [store.settings.threads or max(1, (cores + index) // count) for index in range(count)]
    return [WorkerChild(store, {**environment, "OED_THREADS": str(threads)}) for threads in shares]


class Supervisor:
    """Use it in the main thread. Leaving the `with` block stops the stages, the last one first."""

    def __init__(self) -> None:
        self._stages: list[Sequence[Child]] = []
        self._stopping = False

    def __enter__(self) -> Self:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
                signal.signal(number, lambda *_: setattr(self, "_stopping", True))
        return self

    def add(self, stage: Sequence[Child]) -> None:
        self._stages.append(stage)

    def run_until(self, done: Callable[[], object]) -> bool:
        """Tend the children until `done()`, or return False at a signal to stop."""
        while not self._stopping:
            for stage in self._stages:
                for child in stage:
                    child.tend()
            if done():
                return True
            time.sleep(_TICK_SECONDS)
        return False

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        for stage in reversed(self._stages):
            running = [(child, child.process) for child in stage if child.process]
            for _, process in running:
                process.terminate()
            deadline = time.monotonic() + _SECONDS_TO_STOP
            for child, process in running:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
                process.kill()
                process.wait()
                child.ended(None)
