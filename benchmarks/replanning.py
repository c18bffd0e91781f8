"""Simulated experiments under a wide prior: planning anew after each reading, one fixed plan, and even times."""

from collections.abc import Iterator

import numpy as np
from scipy import special

import oedengine
from benchmarks.harness import table

EXPERIMENTS, READINGS, END, SD = 100, 4, 40, 8
LEAST, MOST = 0.04, 2
PROBLEM = {
    "time": {"end": END, "points": 161},
    "parameters": {"rate": {"distribution": "loguniform", "min": LEAST, "max": MOST}},
    "sensors": {"counter": {"observes": "100 * exp(-rate * t)", "noise": {"sd": SD}}},
    "budget": READINGS,
    "objective": {"kind": "variance", "of": ["log(rate)"]},
}
LOG_RATES = np.linspace(np.log(LEAST), np.log(MOST), 2001)


def signal(log_rate, time):
    return 100 * np.exp(-np.exp(log_rate) * time)


def posterior(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The mean and variance of log(rate), by a plain sum that shares no code with the engine."""
    weights = special.softmax(-0.5 * (((values - signal(LOG_RATES[:, None], times)) / SD) ** 2).sum(axis=1))
    mean = weights @ LOG_RATES
    return mean, weights @ (LOG_RATES - mean) ** 2


def replanned(first: float, truth: float, noise: np.ndarray) -> np.ndarray:
    experiment, times = oedengine.Experiment(PROBLEM), [first]
    for error in noise[:-1]:
        experiment.record(times[-1], "counter", signal(truth, times[-1]) + error)
        times.append(experiment.next_reading().time)
    return np.array(times)


def rows() -> Iterator[list]:
    fixed = [item.time for item in oedengine.optimise(PROBLEM).plan.readings for _ in range(item.count)]
    truths = np.interp((np.arange(EXPERIMENTS) + 0.5) / EXPERIMENTS, [0, 1], LOG_RATES[[0, -1]])
    noises = SD * np.random.default_rng(0).standard_normal((EXPERIMENTS, READINGS))
    for name, choose in {
        "evenly spaced": lambda *_: END * np.arange(1, READINGS + 1) / READINGS,
        "one fixed plan": lambda *_: np.array(fixed),
        "planned anew after each": lambda *run: replanned(fixed[0], *run),
    }.items():
        runs = [(choose(truth, noise), truth, noise) for truth, noise in zip(truths, noises, strict=True)]
        means, variances = np.transpose([posterior(at, signal(truth, at) + noise) for at, truth, noise in runs])
        yield [name, _root_mean((means - truths) ** 2), _root_mean(variances)]


def _root_mean(squares: np.ndarray) -> str:
    root = squares.mean() ** 0.5
    return f"{root:.3f} ± {squares.std(ddof=1) / len(squares) ** 0.5 / (2 * root):.3f}"


def main() -> None:
    title = f"The error in log(rate) after {READINGS} readings of a decay, over {EXPERIMENTS} experiments"
    table(title, ["Readings", "Root mean square error", "Posterior sd"], rows())


if __name__ == "__main__":
    main()
