"""Runs numbered inputs in a child process, under caps that end it whatever code it is in."""

import multiprocessing
import resource
import signal
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from random import Random
from typing import Any

import psutil

from oedengine.errors import ProblemError

_LONGEST_MESSAGE = 3000


@dataclass(frozen=True)
class Target:
    name: str
    make: Callable[[Random], Any]
    read: Callable[[Any], object]

    def input(self, seed: int, index: int) -> Any:
        return self.make(Random(f"{self.name}:{seed}:{index}"))


@dataclass
class Findings:
    outcomes: Counter[str] = field(default_factory=Counter)
    failures: dict[int, str] = field(default_factory=dict)


def _outcome(target: Target, given: Any) -> str:
    try:
        target.read(given)
    except ProblemError as error:
        lines = list(map(str, error.errors))
        readable = lines and all(line.isprintable() and 0 < len(line) < _LONGEST_MESSAGE for line in lines)
        return "refused" if readable else f"an unreadable message: {str(error)[:200]!r}"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} in {place.name}, line {place.lineno}: {str(error)[:100]!r}"
    return "read"


def _work(target: Target, seed: int, indices: range, seconds: float, mib: int, report: Connection) -> None:
    most = psutil.Process().memory_info().vms + (mib << 20)
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
    for index in indices:
        given = target.input(seed, index)
        # CPU time, so that a busy machine makes no failure.
        signal.setitimer(signal.ITIMER_PROF, seconds)
        outcome = _outcome(target, given)
        signal.setitimer(signal.ITIMER_PROF, 0)
        report.send(outcome)


def run(target: Target, seed: int, count: int, seconds: float, mib: int) -> Findings:
    context, findings, index = multiprocessing.get_context("fork"), Findings(), 0
    while index < count:
        ours, theirs = context.Pipe(duplex=False)
        child = context.Process(target=_work, args=(target, seed, range(index, count), seconds, mib, theirs))
        child.start()
        theirs.close()
        ended = False
        while index < count and not ended:
            try:
                outcome = ours.recv()
            except EOFError:
                child.join()
                slow, ended = child.exitcode == -signal.SIGPROF, True
                outcome = f"over {seconds:g} s" if slow else f"the process ended with {child.exitcode}"
            if outcome in ("read", "refused"):
                findings.outcomes[outcome] += 1
            else:
                findings.failures[index] = outcome
            index += 1
        child.join()
        ours.close()
    return findings
