"""The equation solver on published models, beside libRoadRunner and CVODES.

MODELS names a folder of case files, each with a `problem`. The models are other people's, and are not in the project.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np

import oedengine
from benchmarks import solver_peers
from benchmarks.harness import duration, in_own_process, side_by_side, table
from oedengine.arrays import Array
from oedengine.model.ode import AS_NEEDED
from oedengine.ode import compiler
from oedengine.ode.batch import Batch
from oedengine.ode.workspace import compile_kernels
from oedengine.runtime import Runtime
from oedengine.study import Study

DRAWS, CHUNK = 4096, 512
# CVODES takes minutes over all the draws with sensitivities, so it solves these, and its time is scaled up.
PEER_DRAWS = 8
TOLERANCES = 10.0 ** -np.arange(4, 11, 0.5)


def models() -> dict[str, dict]:
    if not (folder := os.environ.get("MODELS")):
        sys.exit("Set MODELS to a folder of case files.")
    return {file.stem: json.loads(file.read_text())["problem"] for file in sorted(Path(folder).glob("*.json"))}


class Work:
    def __init__(self, problem: dict, threads: int = 1, sensitivities: bool = False) -> None:
        self.study = Study(oedengine.Problem.model_validate(problem), Runtime(threads))
        self.system = system = self.study.system
        z = np.random.default_rng(0).standard_normal((system.prior.dimension, DRAWS))
        self.x, self.tangents = system.begin(z), system.begin_tangents(z) if sensitivities else None

    def solve(self, draws: slice, tolerance: float = AS_NEEDED) -> Array:
        """`[state, column, time, draw]`: the paths, or else their sensitivities."""
        tangents = None if self.tangents is None else self.tangents[..., draws]
        paths = self.study.ode.solve(self.x[:, draws], self.system.grid, tangents, tolerance)
        return (paths.x[:, None] if paths.tangents is None else paths.tangents)[: len(self.system.states)]

    def all(self) -> None:
        step = DRAWS if self.tangents is None else CHUNK
        for first in range(0, DRAWS, step):
            self.solve(slice(first, first + step))


def _beside(problem: dict, make_peer: Callable, sensitivities: bool) -> tuple[list, float]:
    work, few = Work(problem, sensitivities=sensitivities), slice(8 if sensitivities else 32)
    sizes = np.abs(Work(problem).solve(few)).max(axis=(1, 2, 3))
    sizes[sizes == 0] = 1
    right, peer = work.solve(few, 1e-12), make_peer(work.system, sizes)
    x = np.concatenate([work.x[:, None], work.tangents], axis=1) if sensitivities else work.x

    def error(found: Array) -> float:
        """A draw that the peer gives up on counts against neither its error nor, beyond that point, its time."""
        return float(np.nanmax(np.abs(found - right) / sizes[:, None, None, None]))

    # The peer gets the tightest tolerance at which it is still no more exact than we are.
    ours, tolerance = error(work.solve(few)), TOLERANCES[0]
    theirs = error(peer(x[..., few], tolerance))
    for tighter in TOLERANCES[1:]:
        if (found := error(peer(x[..., few], tighter))) < ours:
            break
        tolerance, theirs = tighter, found
    count = PEER_DRAWS if sensitivities else DRAWS
    mine, other = side_by_side(work.all, lambda: peer(x[..., :count], tolerance), repeats=1)
    ratio = other.warm * DRAWS / count / mine.warm
    times = [duration(mine.warm), f"{ours:.0e}", duration(other.warm * DRAWS / count), f"{theirs:.0e}"]
    return [len(work.system.states), *times, f"{ratio:.1f}×"], ratio


def beside(make_peer: Callable, sensitivities: bool) -> Iterator[list]:
    ratios = []
    for name, problem in models().items():
        row, ratio = _beside(problem, make_peer, sensitivities)
        ratios.append(ratio)
        yield [name, *row]
    yield ["median", *[""] * 5, f"{statistics.median(ratios):.1f}×"]


def _every_model(threads: int, begin: float | None = None) -> float:
    """The seconds for five solves of every model, from the time `begin` on."""
    works = [Work(problem, threads) for problem in models().values()]
    for work in works:
        work.all()
    time.sleep(max((begin or 0) - time.time(), 0))
    started = time.perf_counter()
    for work in works * 5:
        work.all()
    return time.perf_counter() - started


def cores() -> Iterator[list]:
    started = time.perf_counter()
    alone, threads = (in_own_process(_every_model, count) for count in (1, 2))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        begin = time.time() + (time.perf_counter() - started) / 2
        apart = statistics.mean(pool.map(_every_model, [1, 1], [begin, begin]))
    gains = alone / threads, 2 * alone / apart
    yield [f"{gains[0]:.2f}×", f"{gains[1]:.2f}×", f"{gains[0] / gains[1]:.0%}"]


def _compiling(problem: dict) -> list[float]:
    """The CPU time for choosing the settings and for compiling the model's code; then with sensitivities."""
    compile_kernels()
    compiler.read_cached, compiler.write_cached = lambda name: None, lambda name, code: None
    found, functions = [], Batch._functions

    def counted(batch: Batch, times: int) -> dict:
        started = time.process_time()
        made = functions(batch, times)
        found[-1] += time.process_time() - started
        return made

    for sensitivities in (False, True):
        work, started = Work(problem, sensitivities=sensitivities), time.process_time()
        work.solve(slice(1))
        found += [time.process_time() - started, 0.0]
        with patch.object(Batch, "_functions", counted):
            work.solve(slice(CHUNK))
    return found


def dosed(count: int) -> dict:
    """Two compartments and a gut, with an unknown lag."""
    medians = {"ka": 1.2, "CL": 5, "V": 30, "Q": 8, "lag": 0.4}
    return {
        "time": {"end": 12 * count},
        "parameters": {name: {"guess": value} for name, value in medians.items()},
        "states": {
            "gut": {"initial": 0, "drift": "-ka * gut"},
            "blood": {"initial": 0, "drift": "ka * gut - (CL + Q) / V * blood + Q / 60 * tissue"},
            "tissue": {"initial": 0, "drift": "Q / V * blood - Q / 60 * tissue"},
        },
        "inputs": [{"state": "gut", "amount": 100, "time": "lag", "every": 12, "repeat": count}],
        "sensors": {"plasma": {"observes": "blood / V", "noise": {"sd": 0.05}}},
        "budget": 10,
    }


def doses() -> Iterator[list]:
    def uncertain(problem: dict) -> dict:
        laws = {
            name: {"distribution": "lognormal", "median": guess["guess"], "log_sd": 0.3}
            for name, guess in problem["parameters"].items()
        }
        return problem | {"parameters": laws}

    readings = {"readings": [{"time": time} for time in (1, 2, 5, 11, 1000, 1670)]}
    tasks = {
        "4,096 draws": lambda problem: Work(uncertain(problem)).all(),
        "scoring six readings, with priors": lambda problem: oedengine.evaluate(uncertain(problem), readings),
        "a plan, with guesses": oedengine.optimise,
    }
    for name, task in tasks.items():
        few, many = side_by_side(*(lambda n=n, task=task: task(dosed(n)) for n in (140, 1400)), repeats=1)
        yield [name, duration(few.warm), duration(many.warm), f"{many.warm / few.warm:.1f}×"]


def main(parts: list[str]) -> None:
    header = ["Model", "States", "oedengine", "Its error", "The peer", "Its error", "Ratio"]
    lanes = f"one core, {compiler.host().lanes} lanes"
    compiling = ([name, *map(duration, in_own_process(_compiling, problem))] for name, problem in models().items())
    tables = {
        "paths": (f"{DRAWS:,} draws beside libRoadRunner, {lanes}", header, beside(solver_peers.roadrunner, False)),
        "sensitivities": (f"With sensitivities, beside CVODES, {lanes}", header, beside(solver_peers.cvodes, True)),
        "cores": ("Two cores", ["Gain from two threads", "From two processes", "Share"], cores()),
        "compiling": ("Set-up, without and with sensitivities", ["Model", *["Settings", "Compiling"] * 2], compiling),
        "doses": ("Ten times the doses", ["Work", "140 doses", "1,400 doses", "Ratio"], doses()),
    }
    for part in parts or tables:
        table(*tables[part])


if __name__ == "__main__":
    main(sys.argv[1:])
