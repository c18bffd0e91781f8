"""What quasi-random draws and control variates save, whether the standard errors hold, and what a second core gives."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, side_by_side, table
from benchmarks.methods import evenly, method_for
from oedengine.methods.base import EstimateOptions
from oedengine.runtime import available_cores
from tests.engine.helpers import example

SEEDS = 200
SAMPLES = {"logistic": 8192, "pharmacokinetics": 4096, "double-well": 4096, "repressilator": 64}


def savings() -> Iterator[list]:
    for name in ("logistic", "pharmacokinetics", "double-well"):
        usual, single, plain = (method_for(example(name)) for _ in range(3))
        single.group_size = plain.group_size = 1
        options, counts = EstimateOptions(gain=False, samples=2**16), evenly(usual)
        if plain.name == "ensemble":
            plain.tables.control = 0.0
        else:
            plain.sampler = partial(_without_control, plain)
        errors = [method.estimate(counts, options).standard_error for method in (plain, single, usual)]
        yield [f"`{name}`", *(f"{(errors[0] / error) ** 2:.1f}×" for error in errors[1:])]


def _without_control(method, counts, options):
    from oedengine.methods.zakai.sampler import GridSampler

    return GridSampler(method.utility, counts, options)


def coverage() -> Iterator[list]:
    for name, samples in SAMPLES.items():
        methods = (method_for(example(name, solver={"seed": seed})) for seed in range(SEEDS))
        found = [method.estimate(evenly(method), EstimateOptions(gain=False, samples=samples)) for method in methods]
        values, errors = np.transpose([(item.value, item.standard_error) for item in found])
        covered = np.mean(np.abs(values - values.mean()) < 1.96 * errors)
        yield [f"`{name}`", samples, f"{values.std(ddof=1):.2g}", f"{np.mean(errors**2) ** 0.5:.2g}", f"{covered:.1%}"]


def cores() -> Iterator[list]:
    for name, samples in {
        "pharmacokinetics": 65_536,
        "double-well": 16_384,
        "oscillator": 1024,
        "repressilator": 256,
    }.items():
        methods = [method_for(example(name), threads) for threads in (1, available_cores())]
        one, every = side_by_side(
            *(partial(item.estimate, evenly(item), EstimateOptions(samples=samples)) for item in methods)
        )
        yield [f"`{name}`", methods[0].name, duration(one.warm), duration(every.warm), f"{one.warm / every.warm:.2f}×"]


def main() -> None:
    with threadpool_limits(1):
        table("Fewer samples for the same error", ["Problem", "Control variate", "And quasi-random draws"], savings())
        header = ["Problem", "Samples", "sd between seeds", "Reported standard error", "95% intervals that cover"]
        table(f"The even schedule's value over {SEEDS} seeds", header, coverage())
        header = ["Problem", "Method", "One core", f"{available_cores()} cores", "Speed-up"]
        table("Value and gain in one process", header, cores())


if __name__ == "__main__":
    main()
