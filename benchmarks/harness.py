"""Timing and tables for the benchmarks."""

import os
import resource
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

Found = TypeVar("Found")
RELEASE, ROOT = "e861599", Path(__file__).parents[1]
clock = time.process_time if os.environ.get("CLOCK") == "cpu" else time.perf_counter
"""On a busy machine, CLOCK=cpu and `taskset` give the times that one idle core would."""


@dataclass(frozen=True)
class Timing:
    first: float
    """Seconds for the warm-up call, compilation included."""
    warm: float
    """The median of the later calls."""


def _seconds(work: Callable[[], object]) -> float:
    started = clock()
    work()
    return clock() - started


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


def python_in(folder: Path, *arguments: str, **options: Any) -> str:
    """What a new interpreter prints with the engine of this folder. It keeps bytecode, as an installation does."""
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": ""} | options.pop("env", {})
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True, **options
    ).stdout


def released() -> Path:
    """A folder with the engine of release 0.1.0. It and the present one have their kernels compiled."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "oedengine"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    for engine in (folder, ROOT):
        python_in(engine, "-m", "compileall", "-q", "oedengine")
        python_in(engine, "-m", "oedengine.warm")
    return folder
