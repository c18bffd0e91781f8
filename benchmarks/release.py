"""Whole default plans, each from a new process, beside release 0.1.0. MODELS is as for `benchmarks.solver`.

`python -m benchmarks.release NAME…` runs some of the rows. Times are CPU time on one thread.
"""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import yaml

import oedengine
from audit.running import run
from benchmarks.harness import ROOT, duration, python_in, released, table
from benchmarks.solver import models
from tests.engine.helpers import example

# The release needs many minutes for some jobs, so it is stopped once it has taken this many times as long.
PATIENCE = {"pharmacokinetics-90": 11, "one-of-five": 11, "tracking-1500": 11, "plateau-reach": 0}
USUAL_PATIENCE = 16
# The slowest of the audit's problems.
AUDITED = ("random-plans:5150:3", "linear-plan:5150:1", "local-plan:5150:40", "value:6001:65", "plan:6001:29")
PLAN = """
import json, resource, sys, time
from pathlib import Path
problem, limit = json.load(sys.stdin)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 1))
import oedengine, oedengine.runtime
oedengine.runtime.available_cores = lambda: 1
try:
    result = oedengine.optimise(problem)
except oedengine.ProblemError:
    sys.exit(print("null"))
memory = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10
codes = ", ".join(sorted({f"`{warning.code}`" for warning in result.warnings}))
print(json.dumps([time.process_time(), result.method, f"{result.plan.value:.4g}", codes, f"{memory} MiB"]))
"""


def jobs() -> dict[str, dict]:
    found = models() if "MODELS" in os.environ else {}
    found |= {file.stem: yaml.safe_load(file.read_text()) for file in sorted((ROOT / "benchmarks/jobs").glob("*.yaml"))}
    found |= {
        "pharmacokinetics": example("pharmacokinetics"),
        "pharmacokinetics-90": example("pharmacokinetics", budget=90),
    }
    for count in (150, 1500):
        time = {"end": count, "points": 4 * count + 1}
        found[f"tracking-{count}"] = example("ornstein-uhlenbeck", time=time, budget=count)
    return found


def _plan(folder: Path, problem: dict, limit: int) -> list | None:
    """None if the problem is refused."""
    return json.loads(
        python_in(folder, "-c", PLAN, input=json.dumps([problem, limit]), env={"OPENBLAS_NUM_THREADS": "1"})
    )


def _before(release: Path, problem: dict, seconds: float, patience: float) -> list[str]:
    limit = round(patience * seconds)
    try:
        found = _plan(release, problem, limit)
    except subprocess.CalledProcessError as error:
        if error.returncode != -signal.SIGXCPU:
            raise
        return [f"over {limit} s", "", f"over {patience}×"]
    return (
        [duration(found[0]), f"{found[2]} {found[3]}", f"{found[0] / seconds:.1f}×"] if found else ["refused", "", ""]
    )


def rows(release: Path, names: list[str]) -> Iterator[list]:
    for name, problem in jobs().items():
        if not names or name in names:
            seconds, *found = _plan(ROOT, problem, 3600)
            patience = PATIENCE.get(name, USUAL_PATIENCE)
            before = _before(release, problem, seconds, patience) if patience else [""] * 3
            yield [name, *found, duration(oedengine.check(problem).expected_seconds), duration(seconds), *before]


def main(names: list[str]) -> None:
    header = ["Job", "Method", "Plan", "Warnings", "Memory", "Foretold", "Time", "Release 0.1.0", "Its plan", "Ratio"]
    table("The default plan, with the interpreter's start", header, rows(released(), names))
    findings = (run(name, 600) for name in AUDITED if not names or name in names)
    found = ([finding.name, finding.verdict.value, duration(finding.trial.seconds)] for finding in findings)
    table("The audit's slowest problems, without their oracles", ["Problem", "Verdict", "Time"], found)


if __name__ == "__main__":
    main(sys.argv[1:])
