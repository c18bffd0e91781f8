"""Population fits beside nlmixr2's FOCEi, the time to verify a study, and a filter beside release 0.1.0.

Times are CPU seconds unless they say so. The peer is used if `Rscript`, or the program that RSCRIPT names, has nlmixr2.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import oedengine
from benchmarks.harness import ROOT, duration, python_in, released, table
from oedengine.files.documents import read_document

RSCRIPT = os.environ.get("RSCRIPT") or shutil.which("Rscript")
TIMES = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])
WARFARIN = (0.15, 8, 1, 0.07, 0.02, 0.6, 0.1)
STARTS = {"theophylline": (2, 20, 1, 0.1, 0.1, 0.1, 1), "warfarin": (0.2, 6, 0.7, 0.1, 0.1, 0.1, 0.2)}
FILTER = """
import json, sys, time, oedengine, oedengine.runtime
oedengine.runtime.available_cores = lambda: 1
result = oedengine.filter(json.load(sys.stdin))
print(json.dumps([time.process_time(), result.mean["Ks"][-1], result.sd["Ks"][-1], len(result.warnings)]))
"""


def problem(guesses: tuple[float, ...], noise: str) -> dict[str, Any]:
    own = ("CL", "V", "ka")
    names = (*(f"typical_{name}" for name in own), *(f"omega_{name}" for name in own), "sigma")
    return {
        "time": {"end": 120, "unit": "h"},
        "parameters": {name: {"guess": guess} for name, guess in zip(names, guesses, strict=True)},
        "random_effects": {f"eta_{name}": {"variance": f"omega_{name}"} for name in own},
        "definitions": {name: f"typical_{name} * exp(eta_{name})" for name in own},
        "states": {
            "gut": {"initial": 0, "drift": "-ka * gut"},
            "body": {"initial": 0, "drift": "ka * gut - CL / V * body"},
        },
        "inputs": [{"state": "gut", "amount": 70, "time": 0}],
        "sensors": {"plasma": {"observes": "body / V", "noise": {noise: "sigma"}}},
        "groups": {"adults": {"size": 32}},
    }


def write_warfarin(path: Path) -> None:
    generator, rows = np.random.default_rng(1), ["ID,TIME,AMT,DV,EVID,CMT"]
    for subject in range(1, 33):
        clearance, volume, ka = WARFARIN[:3] * np.exp(np.sqrt(WARFARIN[3:6]) * generator.standard_normal(3))
        k = clearance / volume
        levels = 70 / volume * ka / (ka - k) * (np.exp(-k * TIMES) - np.exp(-ka * TIMES))
        levels *= 1 + WARFARIN[6] * generator.standard_normal(len(TIMES))
        rows += [
            f"{subject},0,70,.,1,1",
            *(f"{subject},{t},0,{level:.5g},0,2" for t, level in zip(TIMES, levels, strict=True)),
        ]
    path.write_text("\n".join(rows) + "\n")


def in_r(*arguments: object) -> str | None:
    if not RSCRIPT:
        return None
    # R compiles each model, with the tools that were installed beside it.
    path = {"PATH": f"{Path(RSCRIPT).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [RSCRIPT, str(Path(__file__).with_suffix(".R")), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | path)
    print(done.stderr[-2000:] * bool(done.returncode), end="", file=sys.stderr)
    return None if done.returncode else done.stdout


def cpu_time(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def fits(folder: Path) -> Iterator[list[str]]:
    write_warfarin(folder / "warfarin.csv")
    in_r("data", folder / "theophylline.csv")
    for name, noise in (("warfarin", "relative_sd"), ("theophylline", "sd")):
        if not (path := folder / f"{name}.csv").exists():
            continue
        own = problem(STARTS[name], noise)
        own["earlier"] = oedengine.read_earlier(path, own)
        oedengine.fit(own)
        ours, seconds = cpu_time(lambda: oedengine.fit(own))  # noqa: B023
        if not (printed := in_r(name, path)):
            yield [name, duration(seconds), "not installed", "", "", "", ""]
            continue
        peer = json.loads(printed.strip().splitlines()[-1])
        for settings, theirs in peer["fits"].items():
            apart = np.subtract(list(ours.estimates.values()), theirs["estimates"])
            yield [
                name,
                duration(seconds),
                f"{peer['version']}, {settings}",
                duration(theirs["seconds"]),
                f"{theirs['seconds'] / seconds:.1f}×",
                ", ".join(f"{own:z.2f}" for own in apart / list(ours.standard_errors.values())),
                f"{ours.log_likelihood:.2f}, {theirs['log_likelihood']:.2f}",
            ]


def verifying() -> Iterator[list[str]]:
    design, started = {"readings": [{"time": time} for time in TIMES.tolist()]}, time.perf_counter()
    result, seconds = cpu_time(lambda: oedengine.verify(problem(WARFARIN, "relative_sd"), design))
    yield [duration(time.perf_counter() - started), duration(seconds), str(result.failed), result.verdict]


def filtering() -> Iterator[list[str]]:
    own = read_document(ROOT / "benchmarks/fed-batch/problem.yaml")
    own["data"] = oedengine.read_data(ROOT / "benchmarks/fed-batch/readings.csv", own)
    times = []
    for name, folder in (("oedengine", ROOT), ("release 0.1.0", released())):
        printed = python_in(folder, "-c", FILTER, input=json.dumps(own), env={"OPENBLAS_NUM_THREADS": "1"})
        seconds, mean, sd, warnings = json.loads(printed)
        times.append(seconds)
        yield [name, duration(seconds), f"{seconds / times[0]:.1f}×", f"{mean:.4f} ± {sd:.4f}", warnings]


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = ["Data", "Ours", "nlmixr2", "Theirs", "Ratio", "Ours less theirs, in errors", "Log likelihoods"]
        if "fits" in names:
            table("Population fits, warm", header, fits(Path(folder)))
    if "verify" in names:
        table("500 warfarin studies, simulated and fitted", ["Wall", "CPU", "Failed", "Verdict"], verifying())
    if "filter" in names:
        table("Filtering a fed batch, from a new process", ["", "Time", "Ratio", "Ks", "Warnings"], filtering())


if __name__ == "__main__":
    main(sys.argv[1:] or ["fits", "verify", "filter"])
