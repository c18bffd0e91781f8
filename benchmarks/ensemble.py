"""The information of a `pharmacokinetics` schedule, beside Pyro's nested estimator and beside bare matrix products."""

from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, side_by_side, table
from benchmarks.methods import evenly, method_for
from oedengine.methods.base import EstimateOptions
from tests.engine.helpers import example

SAMPLES, ATOMS, REPEATS = 1024, 8192, 8
PROBLEM = example("pharmacokinetics", solver={"atoms": ATOMS})
HOURS = np.arange(1.0, 16)


def with_pyro() -> Callable[[], float]:
    """Pyro gets the model's closed form, and only the fifteen times that are read."""
    import pyro
    import torch
    from pyro import distributions
    from pyro.contrib.oed.eig import nmc_eig

    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)
    medians, design = torch.tensor([0.1, 1, 20]), torch.tensor(HOURS, dtype=torch.float32)

    def study(times):
        with pyro.plate_stack("plate", times.shape[:-1]):
            unknowns = pyro.sample("unknowns", distributions.LogNormal(medians.log(), 0.05**0.5).to_event(1))
            ke, ka, volume = unknowns[..., None].unbind(-2)
            mean = 400 / volume * ka / (ka - ke) * (torch.exp(-ke * times) - torch.exp(-ka * times))
            pyro.sample("blood", distributions.Normal(mean, (0.1 + 0.01 * mean**2).sqrt()).to_event(1))

    def estimate() -> float:
        with torch.no_grad():
            return float(nmc_eig(study, design, "blood", "unknowns", N=SAMPLES, M=ATOMS))

    return estimate


def against_pyro() -> Iterator[list]:
    method, peer, values = method_for(PROBLEM, threads=1), with_pyro(), ([], [])
    counts = np.isin(method.times, HOURS)[None].astype(float)

    def ours() -> None:
        values[0].append(
            method.estimate(counts, EstimateOptions(samples=SAMPLES, stream=(len(values[0]),), whole=True)).value
        )

    timings = side_by_side(ours, lambda: values[1].append(peer()), repeats=REPEATS)
    for name, found, timing in zip(("oedengine, with the gain", "Pyro, the value alone"), values, timings, strict=True):
        value = f"{np.mean(found):.3f} ± {np.std(found, ddof=1):.3f}"
        yield [name, value, duration(timing.first), duration(timing.warm), f"{timing.warm / timings[0].warm:.0f}×"]


def against_products() -> Iterator[list]:
    method = method_for(PROBLEM, threads=1)
    counts, generator = evenly(method), np.random.default_rng(0)

    def products(width: int) -> Callable[[], object]:
        data, signals = (generator.random((rows, width), dtype=np.float32) for rows in (SAMPLES, ATOMS))
        weights = np.empty((SAMPLES, ATOMS), dtype=np.float32)
        return lambda: np.matmul(data, signals.T, out=weights) @ signals

    widths = {"all the times": len(method.times), "our low rank": len(method.tables.signals.basis)}
    ours, *bare = side_by_side(
        lambda: method.estimate(counts, EstimateOptions(samples=SAMPLES)), *map(products, widths.values()), repeats=15
    )
    for (name, width), timing in zip(widths.items(), bare, strict=True):
        yield [f"{name} ({width})", duration(timing.warm), duration(ours.warm), f"{ours.warm / timing.warm:.2f}×"]


def main() -> None:
    size = f"{SAMPLES:,} samples × {ATOMS:,} atoms, one thread"
    with threadpool_limits(1):
        header = ["", "Value ± sd of one run", "First call", "Time", "Against oedengine"]
        table(f"Information of hourly readings, {size}", header, against_pyro())
        header = ["Two float32 products over", "Their time", "Our whole iteration", "Ratio"]
        table(f"An iteration on the even schedule, {size}", header, against_products())


if __name__ == "__main__":
    main()
