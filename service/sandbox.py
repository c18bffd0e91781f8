"""Processes that read users' input for the API, under limits of time and memory, and may die doing it."""

import logging
import multiprocessing
import os
import resource
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pkgutil import resolve_name
from typing import Any

import anyio
import psutil

from oedengine.errors import ProblemError
from worker.logs import start_logging
from worker.settings import MIB, Settings
from worker.supervisor import ONE_BLAS_THREAD

log = logging.getLogger("oed.api")

_CONTEXT = multiprocessing.get_context("forkserver")
# A process that has grown by this much is replaced, which gives the memory back.
_MOST_GROWTH = 256 * MIB


def _serve(connection: Connection, settings: Settings) -> None:
    start_logging()
    memory = psutil.Process().memory_info
    fresh = memory().rss
    if sys.platform == "linux":
        most = memory().data + settings.max_check_memory_mib * MIB
        with suppress(ValueError):  # The system's own limit is lower.
            resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            name, arguments = connection.recv()
            # The alarm's default action ends the process, whatever code it is in.
            signal.setitimer(signal.ITIMER_REAL, settings.max_check_seconds)
            try:
                answer = resolve_name(f"service.{name}")(settings, *arguments)
            except ProblemError as error:
                answer = error
            except MemoryError:
                limit = f"{settings.max_check_memory_mib} MiB (OED_MAX_CHECK_MEMORY_MIB)"
                answer = ProblemError.at("", f"reading this needs more memory than the limit of {limit}")
            except Exception as error:
                log.exception("%s met a fault", name)
                answer = RuntimeError(f"{name} failed with {type(error).__name__}")
            signal.setitimer(signal.ITIMER_REAL, 0)
            connection.send((answer, memory().rss - fresh < _MOST_GROWTH))
            del answer, arguments


class _Cell:
    def __init__(self, settings: Settings) -> None:
        self.connection, theirs = _CONTEXT.Pipe()
        self.process = _CONTEXT.Process(target=_serve, args=(theirs, settings), daemon=True)
        self.process.start()
        theirs.close()


class Sandbox:
    """A process for each chore at hand, so that a slow one holds up no other. A new one is forked warm."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._limiter = anyio.CapacityLimiter(settings.max_checks)
        # The fork server is a `python -c`, which would look for our modules in the current directory first.
        os.environ.update(ONE_BLAS_THREAD, PYTHONSAFEPATH="1")
        _CONTEXT.set_forkserver_preload(["service.preload"])
        self._idle = [_Cell(settings)]

    async def run(self, chore: str, *arguments: Any) -> Any:
        """Call a function such as "chores.check" with the settings. Only the sandbox imports it."""
        return await anyio.to_thread.run_sync(self._run, chore, arguments, limiter=self._limiter)

    def _take(self) -> _Cell:
        try:
            return self._idle.pop()
        except IndexError:
            return _Cell(self._settings)

    def _run(self, chore: str, arguments: tuple[Any, ...]) -> Any:
        # The first process may have been killed from outside; a new one dies only of the input.
        for make in (self._take, lambda: _Cell(self._settings)):
            cell = make()
            try:
                cell.connection.send((chore, arguments))
                answer, reusable = cell.connection.recv()
            except (EOFError, OSError):
                cell.process.join(1)
                if cell.process.exitcode == -signal.SIGALRM:
                    limit = f"{self._settings.max_check_seconds:g} s (OED_MAX_CHECK_SECONDS)"
                    raise ProblemError.at("", f"reading this took longer than the limit of {limit}") from None
                continue
            if reusable:
                self._idle.append(cell)
            else:
                cell.connection.close()
            if isinstance(answer, Exception):
                raise answer
            return answer
        raise ProblemError.at("", "the process that read this died, probably for lack of memory")

    def close(self) -> None:
        while self._idle:
            self._idle.pop().connection.close()
