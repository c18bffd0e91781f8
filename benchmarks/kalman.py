"""The Kalman value and gradient, beside a jitted JAX scan that is differentiated automatically."""

import os
from collections.abc import Callable

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, side_by_side, table
from benchmarks.linear_models import random_linear
from benchmarks.methods import method_for
from oedengine.methods.base import EstimateOptions

STEPS = 1000
SIZES = (2, 10, 50)


def jax_sweep(problem: dict) -> Callable:
    """The same objective: the trace of the covariance, integrated exactly over each step."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    drift, diffusion = (np.array(problem["linear"][key]) for key in ("drift", "diffusion_covariance"))
    size, length = len(drift), problem["time"]["end"] / STEPS
    sensor = np.array(problem["sensors"]["s0"]["matrix"][0]) / problem["sensors"]["s0"]["noise"]["sd"]

    def van_loan(matrix: np.ndarray, source: np.ndarray, span: float) -> np.ndarray:
        block = scipy.linalg.expm(span * np.block([[-matrix, source], [0 * matrix, matrix.T]]))
        return block[size:, size:].T @ block[:size, size:]

    transition, noise = scipy.linalg.expm(length * drift), van_loan(drift, diffusion, length)
    integral = van_loan(drift.T, np.eye(size), length)
    constant = length / 6 * np.trace(4 * van_loan(drift, diffusion, length / 2) + noise)

    def step(covariance, count):
        response = covariance @ sensor
        covariance -= count / (1 + count * (sensor @ response)) * jnp.outer(response, response)
        return transition @ covariance @ transition.T + noise, jnp.vdot(integral, covariance) + constant

    def value(counts):
        return jax.lax.scan(step, jnp.array(problem["linear"]["initial_covariance"]), counts)[1].sum()

    return jax.jit(jax.value_and_grad(value))


def row(size: int) -> list:
    import jax

    problem = random_linear(size, sensors=1, points=STEPS + 1)
    problem["objective"] = {"kind": "variance", "running": 1}
    method, peer = method_for(problem), jax_sweep(problem)
    counts, options = np.full((1, STEPS + 1), 10 / STEPS), EstimateOptions()
    on_device = jax.device_put(counts[0, :-1])
    works = (lambda: method.estimate(counts, options), lambda: jax.block_until_ready(peer(on_device)))
    first = [timing.first for timing in side_by_side(*works, repeats=1)]
    # An optimiser calls many times in a row, so each side gets a run of calls with warm caches.
    calls = 1 + 400 // size**2
    runs = side_by_side(*(lambda work=work: [work() for _ in range(calls)] for work in works), repeats=21)
    ours, theirs = (run.warm / calls for run in runs)
    found, (value, gradient) = works[0](), works[1]()
    apart = max(abs(found.value / value - 1), np.abs(found.gain[0, :-1] + gradient).max() / found.gain.max())
    times = map(duration, (ours, theirs, *first))
    return [size, *times, f"{theirs / ours:.1f}×", f"{apart:.0e}"]


def main() -> None:
    # XLA sizes its pool by the cores that it may use, so both run on one.
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    header = ["states", "oedengine", "JAX", "our first call", "JAX's first call", "faster", "apart"]
    try:
        with threadpool_limits(1):
            table(f"Kalman value and gradient, {STEPS} steps, one core", header, map(row, SIZES))
    finally:
        os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    main()
