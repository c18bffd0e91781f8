"""The grid filter's value and gradient, beside the same filter in jitted JAX, differentiated automatically."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from benchmarks.harness import duration, side_by_side, table
from benchmarks.methods import method_for
from oedengine.methods.base import EstimateOptions
from oedengine.methods.zakai.chain import Chain
from oedengine.methods.zakai.method import Zakai
from tests.engine.helpers import example

SAMPLES, REPEATS = 4096, 12
# JAX is quickest with its samples in batches of about this size.
BATCH = 512


def dense(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chain's own `prior[node, atom]`, `h[node, atom]` and `transition[node, atom, atom]`, padded to one size."""
    nodes, cells = len(chain.nodes), chain.propagator.cells
    prior, h, transition = np.zeros((nodes, cells)), np.zeros((nodes, cells)), np.zeros((nodes, cells, cells))
    for node, grid in enumerate(chain.grids):
        prior[node, : len(grid.mass)] = grid.mass
        h[node, : len(grid.mass)] = chain.study.system.sensors.whitened(float(chain.nodes[node]), grid.x)[0]
        block = np.eye(len(chain.grids[max(node - 1, 0)].mass))
        for (pointers, columns, shares), (rows, width) in chain.transitions.forward.of_step(node - 1) if node else ():
            own = slice(pointers[0], pointers[-1])
            parts = shares[own, :, None], columns[own], pointers - own.start
            block = block @ sparse.bsr_array(parts, (rows + rows % 2, width)).toarray()[:rows].T
        transition[node, : block.shape[0], : block.shape[1]] = block
    return prior, h, transition


def jax_filter(method: Zakai) -> Callable:
    """Takes the counts, and the true signals and their noise as `[batch, node, sample]`."""
    import jax
    import jax.numpy as jnp

    chain = method.utility.chain
    prior, h, transition = (jnp.asarray(part, jnp.float32) for part in dense(chain))
    weights, log_prior = jnp.asarray(chain.weights.T, jnp.float32), jnp.log(prior + 1e-9)

    def step(q, node):
        matrix, signal, reference, (before, after), count, truth, noise = node
        q = jnp.maximum(q @ matrix, 0) + 1e-18
        value = before * (q * (jnp.log(q) - reference)).sum(axis=1).mean()
        shift = jnp.sqrt(count) * (signal - truth[:, None])
        q *= jnp.exp(shift * (noise[:, None] - shift / 2))
        q /= q.sum(axis=1, keepdims=True)
        return q, value + after * (q * (jnp.log(q + 1e-18) - reference)).sum(axis=1).mean()

    def value(counts, truth, noise):
        first = jnp.broadcast_to(prior[0], (truth.shape[1], prior.shape[1]))
        return jax.lax.scan(step, first, (transition, h, log_prior, weights, counts, truth, noise))[1].sum()

    @jax.jit
    def estimate(counts, truths, noises):
        values, gains = jax.lax.map(lambda batch: jax.value_and_grad(value)(counts, *batch), (truths, noises))
        return values.mean(), gains.mean(axis=0)

    return lambda *arrays: [np.asarray(part) for part in estimate(*arrays)]


def true_signals(method: Zakai, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """These are made outside JAX's time; ours includes drawing its data."""
    generator, study = np.random.default_rng(seed), method.study
    h = study.system.sensors.whitened(
        study.system.grid[:, None], method.sample_paths(study.system.grid, SAMPLES, generator).x
    )[0]
    truths = np.ascontiguousarray(h.reshape(len(h), -1, BATCH).swapaxes(0, 1), dtype=np.float32)
    return truths, generator.standard_normal(truths.shape, dtype=np.float32)


def against_jax() -> Iterator[list[object]]:
    method = method_for(example("double-well"))
    counts, theirs = np.full((1, len(method.times)), 1 / len(method.times)), jax_filter(method)
    inputs = [(counts[0].astype(np.float32), *true_signals(method, seed)) for seed in range(REPEATS)]
    exact = method.estimate(counts, EstimateOptions(samples=2**19, stream=(REPEATS,))).gain[0]
    ours = [method.estimate(counts, EstimateOptions(samples=SAMPLES, stream=(seed,))) for seed in range(REPEATS)]
    runs = [[(found.value, found.gain[0]) for found in ours], [theirs(*arrays) for arrays in inputs]]
    timings = side_by_side(
        lambda: method.estimate(counts, EstimateOptions(samples=SAMPLES)), lambda: theirs(*inputs[0])
    )
    costs = []
    for name, results, timing in zip(("oedengine", "JAX"), runs, timings, strict=True):
        values, gains = (np.array(column) for column in zip(*results, strict=True))
        error = np.sqrt(np.mean((gains - exact) ** 2) / np.mean(exact**2))
        costs.append(timing.warm * (error / 0.01) ** 2)
        total = f"{gains.mean():.3f} ± {gains.mean(axis=1).std(ddof=1) / REPEATS**0.5:.3f}"
        yield [name, f"{values.mean():.3f}", total, duration(timing.warm), f"{error:.1%}", duration(costs[-1])]
    yield [
        "ratio",
        "",
        "",
        f"{timings[1].warm / timings[0].warm:.1f}×",
        "",
        f"{costs[1] / costs[0]:.0f}×",
    ]


def main() -> None:
    table(
        f"`zakai` value and gradient on `double-well`, {SAMPLES:,} samples",
        ["", "Value", "Mean gain", "Time", "Error of the gain", "Time to an error of 1%"],
        against_jax(),
    )


if __name__ == "__main__":
    main()
