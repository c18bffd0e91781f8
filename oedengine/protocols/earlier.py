"""Readings that have been taken: on earlier subjects, and on the subject at hand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.model.ode import OdeSolver
from oedengine.model.system import System
from oedengine.model.variants import varied
from oedengine.problem.format import Problem
from oedengine.problem.question import Datum, Outcome
from oedengine.problem.subjects import EarlierReading


@dataclass(frozen=True)
class PastRun:
    """Arrays are `[reading]`, in the order in which they were listed."""

    ode: OdeSolver
    """Of the free system with this run's inputs."""
    size: int
    settings: Array
    channels: Array
    times: Array
    """Infinite for a reading at the steady state."""
    counts: Array
    values: list[Array | None]
    path: str
    outcomes: Sequence[Outcome] = ()
    """The readings as they were listed. One that lay beyond a limit has no value, but is `taken`."""


def _past_run(
    ode: OdeSolver, size: int, settings: Array, readings: Sequence[Datum | EarlierReading], path: str
) -> PastRun:
    names, times = ode.system.sensors.names, np.array([reading.time for reading in readings])
    return PastRun(
        ode,
        size,
        settings,
        np.array([names.find(reading, f"{path}[{index}]") for index, reading in enumerate(readings)], dtype=int),
        np.where(times == np.inf, times, np.clip(times, ode.system.start, ode.system.end)),
        np.array([getattr(reading, "count", 1) for reading in readings], dtype=float),
        [None if reading.value is None else np.atleast_1d(reading.value) for reading in readings],
        path,
        readings,
    )


def _course(problem: Problem) -> str:
    return repr((problem.inputs, problem.curves, problem.steady_state, problem.time.end))


def earlier_runs(ode: OdeSolver) -> list[PastRun]:
    """Runs with the same inputs and horizon share a solver."""
    problem, runs = ode.system.problem, []
    solvers = {_course(problem): ode}
    for index, run in enumerate(problem.earlier):
        own = varied(problem, run)
        if (key := _course(own)) not in solvers:
            solvers[key] = OdeSolver(System(own, free=True), ode.runtime)
        settings = ode.system.controls.settings(run.controls, f"earlier[{index}].controls")
        runs.append(_past_run(solvers[key], run.size, settings, run.readings, f"earlier[{index}].readings"))
    return runs


def own_data(ode: OdeSolver, settings: Array) -> PastRun:
    return _past_run(ode, 1, settings, ode.system.problem.data, "data")
