"""Timing and tables for the benchmarks."""

import resource
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

Found = TypeVar("Found")


@dataclass(frozen=True)
class Timing:
    first: float
    """Seconds for the warm-up call, compilation included."""
    warm: float
    """The median of the later calls."""


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(*works: Callable[[], object], repeats: int = 5) -> list[Timing]:
    """Time each piece of work in turn, so that a change in the machine's load touches all alike."""
    rounds = [[_seconds(work) for work in works] for _ in range(repeats + 1)]
    return [Timing(first, statistics.median(rest)) for first, *rest in zip(*rounds, strict=True)]


def timed(work: Callable[[], object], repeats: int = 5) -> Timing:
    return side_by_side(work, repeats=repeats)[0]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def peak_memory() -> str:
    """Of this process. `ru_maxrss` would also count the parent that it was forked from."""
    status = Path("/proc/self/status")
    if not status.exists():
        return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 20} MiB"
    return f"{int(status.read_text().partition('VmHWM:')[2].split()[0]) >> 10} MiB"


def in_own_process(work: Callable[..., Found], *arguments: object) -> Found:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
