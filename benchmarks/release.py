"""Whole plans for published models, from a cold start, beside release 0.1.0. MODELS is as for `benchmarks.solver`."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from benchmarks.harness import duration, table
from benchmarks.solver import models

RELEASE, ROOT = "e861599", Path(__file__).parents[1]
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


def _python(folder: Path, *arguments: str, **options: object) -> str:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True, **options
    ).stdout


def _plan(folder: Path, problem: dict, limit: float | None = None) -> tuple[float, list | None]:
    started = time.perf_counter()
    found = json.loads(_python(folder, "-c", PLAN, input=json.dumps(problem), timeout=limit))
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
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "oedengine"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        _python(Path(folder), "-c", "import oedengine.methods.ensemble.kernels, oedengine.tasks")
        header = ["Model", "Method", "Nats", "Memory", "Time", "Release 0.1.0", "Ratio"]
        table("The default plan of 20 readings, with the interpreter's start", header, rows(Path(folder), names))


if __name__ == "__main__":
    main(sys.argv[1:])
