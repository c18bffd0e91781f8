"""Which problems an audit holds, and how one is run."""

import signal
import time
import traceback
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from audit.families import FAMILIES
from audit.oracles import Unfit
from audit.trials import Trial, Verdict

MOST_DRAWS = 500


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the engine takes it for its own."""


@dataclass(frozen=True)
class Finding:
    name: str
    trial: Trial
    verdict: Verdict
    seconds: float
    """Of processor time, the oracle's included."""
    redrawn: int

    def __str__(self) -> str:
        head = f"{self.name}: {self.verdict.value} ({self.seconds:.1f} s, {self.trial.seconds:.1f} in the engine)"
        return "\n    ".join([head, *self.trial.faults, *self.trial.doubts])


def names(seed: int, count: int, families: Sequence[str] = ()) -> Iterator[str]:
    """`family:seed:number`, with the families mixed in their shares. A name alone fixes its problem."""
    shares = {family: FAMILIES[family][1] or 1 for family in families or FAMILIES if families or FAMILIES[family][1]}
    taken: Counter[str] = Counter()
    for _ in range(count):
        family = min(shares, key=lambda name: (taken[name] + 0.5) / shares[name])
        yield f"{family}:{seed}:{taken[family]}"
        taken[family] += 1


@contextmanager
def _limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def run(name: str, limit: float = 60) -> Finding:
    """Draw the named problem and judge the engine on it, within `limit` seconds of processor time."""
    family, seed, number = name.split(":")
    started = time.process_time()
    for draw in range(MOST_DRAWS):
        trial = Trial()
        rng = np.random.default_rng([zlib.crc32(family.encode()), int(seed), int(number), draw])
        try:
            with _limit(limit):
                FAMILIES[family][0](rng, trial)
            verdict = trial.verdict
        except Unfit:
            if not trial.calls:
                continue
            # Drawing again now would hide whatever the engine did.
            trial.faults.append("the oracle cannot score what the engine returned")
            verdict = trial.verdict
        except OutOfTime:
            verdict = Verdict.UNFINISHED
        except Exception as fault:
            if not trial.calls:
                raise
            place = traceback.extract_tb(fault.__traceback__)[-1]
            trial.faults.append(f"{type(fault).__name__} in {place.name}: {fault}")
            # A compiler that is stopped raises an error of its own.
            verdict = Verdict.UNFINISHED if time.process_time() - started >= limit else Verdict.REFUSED
        return Finding(name, trial, verdict, time.process_time() - started, draw)
    raise RuntimeError(f"{name}: none of {MOST_DRAWS} problems suited the oracle")
