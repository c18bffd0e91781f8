"""The particle method against the Kalman filter, and its six-dimensional example in an independent simulation."""

import json
from collections.abc import Iterator

import numpy as np

import oedengine
from benchmarks.harness import duration, table, timed
from oedengine.methods.base import EstimateOptions, Resolution
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.particle.method import Particle
from oedengine.study import Study


def independent_scores(times: np.ndarray, counts: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The proteins' final variance and squared error in each run of the repressilator, for `counts[sensor, time]`.

    It shares no code with the engine: Euler's steps and a plain bootstrap filter. Column 0 is the truth, and the
    truths are the same for any counts.
    """
    truth, filters, particles = np.random.default_rng(1), np.random.default_rng(2), 600

    def normals(rows: int) -> np.ndarray:
        own = filters.standard_normal((rows, runs, particles), dtype=np.float32)
        return np.concatenate([truth.standard_normal((rows, runs, 1), dtype=np.float32), own], axis=2)

    medians, log_sds = np.float32([[3, 1, 1.5, 2, 1.5, 1], [0.2, 0.2, 0.2, 0.3, 0.3, 0.3]])[:, :, None, None]
    x = medians * np.exp(log_sds * normals(6))
    for index, count in enumerate(counts.T):
        step = float(times[index] - times[index - 1]) / 10
        for _ in range(10 if index else 0):
            mrna, protein = x[:3], x[3:]
            made = 6 / (1 + protein[[2, 0, 1]] ** 2)
            protein += 0.5 * step * (mrna - protein)
            mrna += step * (made - mrna) + 0.3 * step**0.5 * normals(3)
        misfit = np.sqrt(count)[:, None, None] * (x[3:5, :, 1:] - x[3:5, :, :1]) / 0.4
        weights = np.exp(-0.5 * ((misfit - truth.standard_normal((2, runs, 1))) ** 2).sum(axis=0))
        for run, reached in enumerate(weights.cumsum(axis=1)):
            marks = (np.arange(particles) + filters.random()) * reached[-1] / particles
            x[:, run, 1:] = x[:, run, 1 + np.searchsorted(reached, marks)]
    errors = x[3:, :, 1:].mean(axis=2) - x[3:, :, 0]
    return x[3:, :, 1:].var(axis=2).sum(axis=0), (errors**2).sum(axis=0)


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.4f} ± {values.std() / np.sqrt(len(values)):.4f}"


def against_kalman() -> Iterator[list[object]]:
    study = Study(oedengine.Problem.load(oedengine.examples.path("ornstein-uhlenbeck")))
    counts, options = np.full((1, len(study.system.grid)), 1 / len(study.system.grid)), EstimateOptions(samples=256)
    exact = Kalman(study, study.system.grid).estimate(counts, options)
    for level in (-1, 0, 2):
        method = Particle(study, study.system.grid, Resolution(level))
        found, seconds = method.estimate(counts, options), timed(lambda: method.estimate(counts, options), 1).warm  # noqa: B023
        value = f"{found.value / exact.value - 1:+.2%} ± {found.standard_error / exact.value:.2%}"
        gain = np.linalg.norm(found.gain - exact.gain) / np.linalg.norm(exact.gain)
        yield [method.particles, value, f"{gain:.1%}", duration(seconds)]


def repressilator() -> Iterator[list[object]]:
    problem = json.loads(oedengine.examples.path("repressilator").read_bytes()) | {"plan": False}
    scores = []
    for name, result in (
        ("uniform", oedengine.evaluate(problem, "uniform")),
        ("optimised", oedengine.optimise(problem)),
    ):
        counts = problem["budget"] * np.array(result.schedule.weights)
        scores.append(independent_scores(np.array(result.schedule.times), counts, 1024))
        yield [name, f"{result.value:.4f} ± {result.standard_error:.4f}", *map(_mean, scores[-1])]
    yield ["difference", "", *(_mean(first - second) for first, second in zip(*scores, strict=True))]


def main() -> None:
    table(
        "`particle` against `kalman` on `ornstein-uhlenbeck`, 256 samples",
        ["Particles", "Error of the value", "Error of the gain", "Time"],
        against_kalman(),
    )
    table(
        "`repressilator`, checked by 1,024 runs of a separate simulation and filter",
        ["Schedule", "Reported variance", "Its filter's variance", "Its squared error"],
        repressilator(),
    )


if __name__ == "__main__":
    main()
