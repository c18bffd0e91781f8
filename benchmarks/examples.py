"""What a user waits for: each bundled example with its defaults beside release 0.1.0, and the command's start.

Arguments pick tables or examples.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import oedengine
from benchmarks.harness import ROOT, duration, python_in, released, table
from tests.engine.helpers import ACEBAYES, example

# An example that takes less than this is solved a second time, and in three processes, of which the quickest counts.
QUICK = 4.0
SOLVE = f"""
import json, os, sys, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import oedengine
problem = json.load(sys.stdin)
result = oedengine.optimise(problem)
cold = time.process_time()
memory = int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) >> 10
warm = cold < {QUICK} and oedengine.optimise(problem) and time.process_time() - cold
print(json.dumps([cold, warm, result.method, (result.plan or result).value, memory]))
"""


def beside_release(names: list[str]) -> Iterator[list]:
    release = released()
    for name in names:
        engines = [ROOT, *[release] * (release / "oedengine" / "examples" / f"{name}.json").exists()]
        runs: list[list] = []
        while not runs or (len(runs) < 3 and runs[0][0][0] < QUICK):
            runs.append([json.loads(python_in(own, "-c", SOLVE, input=json.dumps(example(name)))) for own in engines])
        cells = []
        for column in (0, 1):
            ours, *theirs = (min(run[column] for run in side) for side in zip(*runs, strict=True))
            compared = [duration(theirs[0]), f"{theirs[0] / ours:.2f}×"] if ours and any(theirs) else ["", ""]
            cells += [duration(ours) if ours else "", *compared]
        values = ", ".join(f"{run[3]:.6g}" for run in runs[0])
        yield [f"`{name}`", runs[0][0][2], *cells, f"{runs[0][0][4]} MiB", values]


def against_acebayes() -> list:
    problem = example("pharmacokinetics")
    result = oedengine.optimise(problem, compare_with=ACEBAYES, start="uniform")
    found = result.comparison
    lead = f"{found.advantage:.4f} ± {found.standard_error:.4f}"
    return [f"{found.value:.3f}", f"{found.baseline:.3f}", lead, duration(result.seconds)]


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def starts() -> Iterator[list]:
    """As after `pip install`: with bytecode, and without any compiled kernel."""
    with tempfile.TemporaryDirectory() as folder:
        for package in ("oedengine", "oedclient", "service", "worker"):
            shutil.copytree(ROOT / package, Path(folder, package), ignore=shutil.ignore_patterns("__pycache__"))
        python_in(Path(folder), "-m", "compileall", "-q", ".")
        for words in ("--help", "run logistic", "run lotka-volterra", "run ornstein-uhlenbeck", "run double-well"):
            command, cells = [Path(sys.executable).with_name("oed"), *words.split()], []
            environment = os.environ | {"PYTHONPATH": folder, "OED_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            for _ in range(2):
                began, used = time.perf_counter(), _children_seconds()
                run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
                seconds = f"{duration(time.perf_counter() - began)} ({duration(_children_seconds() - used)})"
                cells += [seconds, "yes" if "compiling" in run.stderr else "no"]
            yield [f"`oed {words}`", *cells[:3]]


def main(words: list[str]) -> None:
    names = [name for name in oedengine.examples.names() if name in words or not words or "release" in words]
    if names:
        sides = ["Release 0.1.0", "Ratio"]
        header = ["Example", "Method", "New process", *sides, "Again", *sides, "Peak memory", "Values of the plans"]
        table("The examples with their defaults: CPU time on one core", header, beside_release(names))
    if not words or "acebayes" in words:
        header = ["Our plan", "acebayes", "Lead", "Time"]
        table("`pharmacokinetics` in nats, on common random numbers", header, [against_acebayes()])
    if not words or "starts" in words:
        header = ["Command", "First run", "Says that it compiles", "Later runs"]
        table("After installing: time on the clock, and CPU time", header, starts())


if __name__ == "__main__":
    main(sys.argv[1:])
