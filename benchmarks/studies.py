"""Whole studies, beside dense Fisher matrices in NumPy, searched by SLSQP from as many starts; and Pyomo.DoE.

Times are CPU seconds.
"""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import integrate, linalg, optimize
from threadpoolctl import threadpool_limits

import oedengine
from audit.oracles import mixed
from benchmarks.harness import duration, table

CASES = Path(__file__).parents[1] / "tests" / "engine" / "studies"


def case(name: str) -> dict:
    return json.loads((CASES / f"{name}.json").read_text())["problem"]


def guesses(name: str) -> np.ndarray:
    return np.array([own["guess"] for own in case(name)["parameters"].values()])


def warfarin(shares: np.ndarray) -> float:
    """In closed form, which we are not given."""
    times = 120 * shares**2

    def law(values: np.ndarray) -> tuple:
        def signal(effects: np.ndarray) -> np.ndarray:
            clearance, volume, ka = values[:3] * np.exp(effects)
            k = clearance / volume
            return 70 / volume * ka / (ka - k) * (np.exp(-k * times) - np.exp(-ka * times))

        mean = signal(np.zeros(3))
        return mean, mixed.slopes(signal, 3), np.diag(values[3:6]), values[7] + values[6] * mean**2

    return -np.linalg.slogdet(32 * mixed.fisher(law, WARFARIN, range(3)))[1]


def _marker_paths(values: np.ndarray, dose: float, times: np.ndarray) -> np.ndarray:
    """`[copy, (plasma, marker), time]`: the perturbed copies are one system, so that they share their steps."""
    clearance, volume, base, kout, half = values.T

    def drift(t: float, level: np.ndarray) -> np.ndarray:
        return kout * (base * half / (half + dose / volume * np.exp(-clearance / volume * t)) - level)

    marker = integrate.solve_ivp(drift, (0, 72), base, "DOP853", dense_output=True, rtol=1e-8).sol(times)
    return np.stack([(dose / volume)[:, None] * np.exp(-np.outer(clearance / volume, times)), marker], axis=1)


def drug_and_marker(shares: np.ndarray) -> float:
    """It is told how many readings of each sensor the optimum has."""
    total, steps = 0, np.vstack([np.zeros(5), 1e-5 * np.eye(5), -1e-5 * np.eye(5)])
    for size, dose, sensors, times in ((12, 100, [0, 0, 0, 0, 1, 1], shares[:6]), (30, 200, [1, 1, 1], shares[6:])):
        read = _marker_paths(MARKER[:5] * np.exp(steps), dose, 72 * times)[:, sensors, range(len(sensors))]
        mean, slopes, is_marker = read[0], (read[1:6] - read[6:]).T / 2e-5, np.array(sensors) == 1

        def law(values: np.ndarray, mean=mean, slopes=slopes, is_marker=is_marker) -> tuple:
            noise = np.where(is_marker, values[9] ** 2, 0.05**2 + (values[8] * mean) ** 2)
            return mean + slopes @ (values[:5] / MARKER[:5] - 1), slopes[:, :3], np.diag(values[5:8]), noise

        total += size * mixed.fisher(law, MARKER, range(5))
    return -np.linalg.slogdet(total)[1]


def reactor(shares: np.ndarray) -> float:
    """Each step is one matrix exponential, for all perturbed copies at once."""
    values = REACTOR * np.exp(np.vstack([1e-5 * np.eye(4), -1e-5 * np.eye(4)]))
    x, rows = np.tile([1 + 4 * shares[0], 0, 0], (8, 1))[..., None], []
    for temperature in 300 + 400 * shares[1:]:
        first, second = (values[:, :2] * np.exp(-values[:, 2:] * 1000 / (8.31446 * temperature))).T
        zero = 0 * first
        rates = np.array([[-first, zero, zero], [first, -second, zero], [zero, second, zero]]).transpose(2, 0, 1)
        x = linalg.expm(rates / 8) @ x
        rows.append((x[:4] - x[4:])[..., 0].T / 2e-5 / 0.01)
    slopes = np.vstack(rows)
    return -np.linalg.slogdet(slopes.T @ slopes + 1e-12 * np.eye(4))[1]


WARFARIN, MARKER, REACTOR = map(guesses, ("warfarin-optimum", "drug-and-marker", "batch-reactor"))
PEERS = {"warfarin-optimum": (warfarin, 8), "drug-and-marker": (drug_and_marker, 9), "batch-reactor": (reactor, 9)}


def with_scipy(objective: Callable[[np.ndarray], float], size: int, starts: int) -> list[float]:
    firsts = np.random.default_rng(0).random((starts, size))
    options = {"eps": 1e-5, "ftol": 1e-7}
    with np.errstate(all="ignore"):
        return [
            optimize.minimize(objective, x, method="SLSQP", bounds=[(0, 1)] * size, options=options).fun for x in firsts
        ]


def cpu(work: Callable[[], object], repeats: int = 1) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.process_time() + sum(os.times()[2:4])
        work()
        seconds.append(time.process_time() + sum(os.times()[2:4]) - started)
    return float(np.median(seconds))


def rows() -> Iterator[list]:
    for name, (objective, size) in PEERS.items():
        result, values = oedengine.optimise(case(name)), []
        starts = result.certificate.starts
        ours = cpu(lambda: oedengine.optimise(case(name)), 3 if starts < 16 else 1)  # noqa: B023
        theirs = cpu(lambda: values.extend(with_scipy(objective, size, starts)))  # noqa: B023
        yield [
            f"`{name}`",
            starts,
            duration(ours),
            f"{result.plan.value:.3f}",
            duration(theirs),
            f"{min(values):.3f}",
            f"{np.median(values):.3f}",
            f"{theirs / ours:.1f}×",
        ]


def with_pyomo(first: float) -> float:
    """Its own example of this reactor, from one start: a first step at this temperature, and the rest cold."""
    import pyomo.environ as pyo
    from pyomo.contrib.doe import DesignOfExperiments
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

    data = dict(zip(("A1", "A2", "E1", "E2"), REACTOR.tolist(), strict=True))
    data |= {"CA0": 5.0, "CA_bounds": [1.0, 5.0], "CB0": 0.0, "t_range": [0, 1], "T_bounds": [300, 700]}
    data["control_points"] = {step / 8: 300 if step else first for step in range(9)}
    solver = pyo.SolverFactory("ipopt", options={"max_iter": 3000})
    study = DesignOfExperiments(
        ReactorExperiment(data, nfe=10, ncp=3),
        "central",
        1e-3,
        "determinant",
        scale_nominal_param_value=True,
        solver=solver,
    )
    study.run_doe()
    return -np.linalg.slogdet(np.array(study.results["FIM"]))[1]


def against_pyomo() -> Iterator[list]:
    """Ipopt's own time counts, and Pyomo's first run does not."""
    found = []
    seconds = cpu(lambda: found.append(oedengine.optimise(case("batch-reactor")).plan.value))
    yield ["oedengine", duration(seconds), f"{-found[-1] / np.log(10):.3f}"]
    with_pyomo(500)
    for first in (400, 500, 600):
        seconds = cpu(lambda: found.append(with_pyomo(first)))  # noqa: B023
        yield [f"Pyomo.DoE, from {first} K", duration(seconds), f"{-found[-1] / np.log(10):.3f}"]


def by_subjects() -> Iterator[list]:
    for protocols, budget in ((1, 8), (2, 4)):
        problems = [
            case("warfarin-optimum") | {"groups": {"adults": {"size": size, "protocols": protocols}}, "budget": budget}
            for size in (32, 320, 3200)
        ]
        yield [protocols, *(duration(cpu(lambda: oedengine.optimise(own), 3)) for own in problems)]  # noqa: B023


def main() -> None:
    with threadpool_limits(1):
        header = [
            "Study",
            "Starts",
            "oedengine",
            "log det",
            "SciPy",
            "its best",
            "its median start",
            "We are faster by",
        ]
        table("Whole studies, warm", header, rows())
        table("The warfarin study with more subjects", ["Protocols", "32", "320", "3,200"], by_subjects())
        if find_spec("pyomo") and shutil.which("ipopt"):
            table("`batch-reactor`", ["", "Time", "log10 det of the information"], against_pyomo())
        else:
            print('\nThe comparison with Pyomo.DoE is skipped: it needs the extra "peers", and the program ipopt.')


if __name__ == "__main__":
    main()
