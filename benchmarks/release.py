"""Whole plans for published models, from a cold start, beside release 0.1.0. MODELS is as for `benchmarks.solver`."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, duration, python_in, released, table
from benchmarks.solver import models

# The release is stopped once it has taken this many times as long, since it needs many minutes for some.
PATIENCE = 16
PLAN = """
import json, sys, oedengine
from pathlib import Path
try:
    result = oedengine.optimise(json.load(sys.stdin))
    found = [result.method, f"{result.plan.value:.3f}"]
except oedengine.ProblemError:
    found = None
memory = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10
print(json.dumps(found and [*found, f"{memory} MiB"]))
"""


def _plan(folder: Path, problem: dict, limit: float | None = None) -> tuple[float, list | None]:
    started = time.perf_counter()
    found = json.loads(python_in(folder, "-c", PLAN, input=json.dumps(problem), timeout=limit))
    return time.perf_counter() - started, found


def rows(release: Path, names: list[str]) -> Iterator[list]:
    for name, problem in models().items():
        if names and name not in names:
            continue
        seconds, found = min((_plan(ROOT, problem) for _ in range(2)), key=lambda run: run[0])
        try:
            before, result = _plan(release, problem, PATIENCE * seconds)
            theirs = [duration(before), f"{before / seconds:.1f}×"] if result else ["refused", ""]
        except subprocess.TimeoutExpired:
            theirs = [f"over {duration(PATIENCE * seconds)}", f"over {PATIENCE}×"]
        yield [name, *(found or ["refused", "", ""]), duration(seconds), *theirs]


def main(names: list[str]) -> None:
    header = ["Model", "Method", "Nats", "Memory", "Time", "Release 0.1.0", "Ratio"]
    table("The default plan of 20 readings, with the interpreter's start", header, rows(released(), names))


if __name__ == "__main__":
    main(sys.argv[1:])
