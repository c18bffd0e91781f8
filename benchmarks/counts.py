"""Counts in the ensemble: an iteration beside one with normal noise, and a death model's information beside Pyro's.

Times are this process's CPU time, on one thread.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, table
from benchmarks.methods import evenly, method_for
from oedengine.methods.base import EstimateOptions
from tests.engine.helpers import example, lognormal

SAMPLES, ATOMS, REPEATS = 1024, 8192, 16
MEDIAN, LOG_SD, TRIALS, TIME = 0.9950125, 0.1, 50, 1.589
# Pyro gets the inner samples that are best for it, about √N, in batches that are small enough for the cache.
PYRO_SIZES, PYRO_BATCH = [(10_000, 100), (90_000, 300), (250_000, 500)], 5000
OUR_SAMPLES = [256, 1024, 4096, 16_384]
DEATH = {
    "time": {"end": 10, "at": [TIME]},
    "parameters": {"beta": lognormal(MEDIAN, LOG_SD)},
    "sensors": {"alive": {"observes": "exp(-beta * t)", "noise": {"distribution": "binomial", "trials": TRIALS}}},
}


def in_turns(*works: Callable[[int], float], repeats: int = REPEATS) -> list[tuple[float, list[float]]]:
    """Each one's median time after a first call, and the values that it gave."""
    rounds = []
    for number in range(repeats + 1):
        rounds.append([])
        for work in works:
            started, value = time.process_time(), work(number)
            rounds[-1].append((time.process_time() - started, value))
    return [
        (statistics.median(own[0] for own in rest), [own[1] for own in rest]) for _, *rest in zip(*rounds, strict=True)
    ]


def iterations() -> Iterator[list]:
    problem = example("pharmacokinetics", solver={"atoms": ATOMS})
    ((name, sensor),) = problem["sensors"].items()
    level = sensor["observes"]
    sensors = {
        "normal": {"observes": level, "noise": {"sd": 3}},
        "Poisson": {"observes": level, "noise": {"distribution": "poisson"}},
        "binomial": {"observes": f"({level}) / (10 + ({level}))", "noise": {"distribution": "binomial", "trials": 50}},
    }
    methods = [method_for(problem | {"sensors": {name: own}}, threads=1) for own in sensors.values()]
    hourly = np.isin(methods[0].times, np.arange(1.0, 16))[None].astype(float)
    for title, counts, whole in (("the even schedule", evenly(methods[0]), False), ("15 whole readings", hourly, True)):

        def iterate(method, counts=counts, whole=whole) -> Callable[[int], float]:
            return lambda turn: method.estimate(counts, EstimateOptions(True, False, SAMPLES, (turn,), whole)).value

        seconds = [own for own, _ in in_turns(*map(iterate, methods))]
        yield [title, duration(seconds[0]), *(f"{duration(own)}, {own / seconds[0]:.2f}×" for own in seconds[1:])]


def exact_information() -> float:
    z = np.linspace(-8, 8, 2001)
    prior = special.softmax(-(z**2) / 2)
    chances = stats.binom(TRIALS, np.exp(-MEDIAN * np.exp(LOG_SD * z) * TIME)).pmf(np.arange(TRIALS + 1)[:, None])
    return float(special.rel_entr(chances, (chances @ prior)[:, None]).sum(axis=0) @ prior)


def with_pyro(outer: int, inner: int) -> Callable[[int], float]:
    import pyro
    import torch
    from pyro import distributions
    from pyro.contrib.oed.eig import nmc_eig

    torch.set_num_threads(1)
    pyro.enable_validation(False)

    def study(times):
        with pyro.plate_stack("plate", times.shape[:-1]):
            beta = pyro.sample("beta", distributions.LogNormal(torch.tensor([MEDIAN]).log(), LOG_SD).to_event(1))
            pyro.sample("alive", distributions.Binomial(TRIALS, probs=torch.exp(-beta * times)).to_event(1))

    def estimate(seed: int) -> float:
        pyro.set_rng_seed(seed)
        with torch.no_grad():
            parts = range(outer // PYRO_BATCH)
            return np.mean([nmc_eig(study, torch.tensor([TIME]), "alive", "beta", PYRO_BATCH, inner) for _ in parts])

    return estimate


def against_pyro() -> Iterator[list]:
    """For each size of Pyro's, the fewest samples of ours that err no more. Each run of ours builds its own atoms."""
    right = exact_information()

    def ours(samples: int) -> Callable[[int], float]:
        def estimate(seed: int) -> float:
            method = method_for(DEATH | {"solver": {"seed": seed}}, threads=1)
            return method.estimate(np.ones((1, 1)), EstimateOptions(gain=False, samples=samples, whole=True)).value

        return estimate

    found = in_turns(*(with_pyro(*size) for size in PYRO_SIZES), *map(ours, OUR_SAMPLES), repeats=12)
    found = [(seconds, float(np.sqrt(np.mean(np.square(np.subtract(values, right)))))) for seconds, values in found]
    mine = list(zip(OUR_SAMPLES, found[len(PYRO_SIZES) :], strict=True))
    for (outer, inner), (seconds, error) in zip(PYRO_SIZES, found, strict=False):
        samples, (own, least) = next((pair for pair in mine if pair[1][1] <= error), mine[-1])
        theirs = [f"{outer:,} × {inner}", duration(seconds), f"{error:.2g}"]
        yield [*theirs, f"{samples:,}", duration(own), f"{least:.2g}", f"{seconds / own:.0f}×"]


def main() -> None:
    with threadpool_limits(1):
        title = f"An iteration on `pharmacokinetics`, {SAMPLES:,} samples × {ATOMS:,} atoms"
        table(title, ["Design", "Normal", "Poisson", "Binomial"], iterations())
        if not find_spec("pyro"):
            print('\nThe comparison with Pyro is skipped: it needs pyro, from the extra "peers".')
            return
        header = ["Pyro's samples", "Time", "Error", "Our samples", "Time", "Error", "We are faster by"]
        table("Information of one count of survivors", header, against_pyro())


if __name__ == "__main__":
    main()
