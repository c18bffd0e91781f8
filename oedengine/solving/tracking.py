"""The tasks `simulate` and `filter`."""

from typing import Any

import numpy as np
from scipy import special

from oedengine.arrays import Array, merge_times
from oedengine.designs.design import Design
from oedengine.journal import Progress, Stage
from oedengine.methods.base import Belief, Method
from oedengine.methods.sampled import generator_for
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Filtering, Notice, Simulation
from oedengine.solving.choice import method_class
from oedengine.solving.context import Context
from oedengine.solving.scoring import Stream

_TRIAL_PATHS = 2000
_MOST_SEPARATE = 100


def _times(model: Model, readings: Array) -> Array:
    exact = np.union1d(readings, [observation.time for observation in model.data])
    return merge_times(
        exact,
        np.concatenate([model.grid, [model.end] if model.runs else [model.start, model.end]]),
        model.slack,
    )


def _tracked(context: Context, times: Array, belief: Belief, notices: list[Notice]) -> dict[str, Any]:
    names = context.model.variables
    return context.outcome([*notices, *belief.notices]) | {
        "times": times.tolist(),
        "mean": dict(zip(names, belief.mean.tolist(), strict=True)),
        "sd": dict(zip(names, np.where(np.isfinite(belief.sd), belief.sd, None).tolist(), strict=True)),  # type: ignore[call-overload]
        "densities": belief.densities,
    }


def filter_data(context: Context) -> Stage[Filtering]:
    model = context.model
    yield Progress("filtering")
    notices = [] if model.data else [Notice(code="no_data", message="The problem has no data, so this is the prior.")]
    times, method = _times(model, np.empty(0)), method_class(context.method)(model, np.array([model.end]))
    return Filtering(**_tracked(context, times, method.filter(model.data, times), notices))


def _truth(method: Method, times: Array, generator: np.random.Generator) -> tuple[Paths, list[Notice]]:
    """One true path. With data, it is one of many, picked by how well it explains them."""
    model = method.model
    if not model.data:
        return method.sample_paths(times, 1, generator), []
    draws = int(np.clip(2**24 // (len(times) * len(model.variables)), 1, _TRIAL_PATHS))
    paths = method.sample_paths(times, draws, generator)
    weights = special.softmax(sum(paths.log_likelihood(model, observation) for observation in model.data))
    chosen = generator.choice(draws, 1, p=weights)
    before = paths.before and Paths(times, paths.before.x[:, :, chosen])
    message = f"Few of {draws:,} simulated paths fit the data, so the simulated truth may stray from them."
    doubt = [Notice(code="poor_truth", message=message)] if weights.max() > 0.5 else []
    return Paths(times, paths.x[:, :, chosen], None, before), doubt


def _read(model: Model, design: Design, g: Array, generator: np.random.Generator) -> tuple[list[Observation], Array]:
    """Readings of the signal `g[row, time]`, and each time's addition to the paper's Z."""
    sensors, times = model.sensors, design.times
    counts, noise = design.counts[sensors.row_channel], generator.standard_normal(g.shape)
    h, sd = sensors.whiten(times, g), sensors.sd(times, g)
    taken = counts > 0
    sums = np.where(taken, counts * g + np.sqrt(counts) * np.where(taken, sd, 0) * sensors.colour(times, noise), 0)
    observations = []
    for index, channel in np.argwhere(design.counts.T > 0):
        rows, count, time = sensors.channels[channel].rows, design.counts[channel, index], float(times[index])
        growing = sensors.channels[channel].sensor.noise.relative_sd
        if design.whole and growing and count <= _MOST_SEPARATE:
            values = g[rows, index] + sd[rows, index] * generator.standard_normal((int(count), rows.stop - rows.start))
            observations += [sensors.observation(time, int(channel), value, "schedule") for value in values]
            sums[rows, index] = values.sum(axis=0)
        elif count > 1e-30:
            observations.append(
                Observation(time, int(channel), float(count), h[rows, index] + noise[rows, index] / np.sqrt(count))
            )
    return observations, sums


def simulate(context: Context) -> Stage[Simulation]:
    model, design = context.model, context.design(context.request.schedule)
    yield Progress("simulating")
    times, method = _times(model, design.times), context.scorer.base
    generator = generator_for(model.problem.solver.seed, Stream.SIMULATE)
    truth, notices = _truth(method, times, generator)
    index = np.searchsorted(times, design.times)
    observations, sums = _read(model, design, truth.signals(model)[:, index, 0], generator)
    increments = np.zeros((len(sums), len(times)))
    increments[:, index] = sums
    belief = method.filter([*model.data, *observations], times)
    return Simulation(
        signal=dict(zip(model.variables, truth.x[:, :, 0].tolist(), strict=True)),
        observations=dict(zip(model.sensors.labels, np.cumsum(increments, axis=1).tolist(), strict=True)),
        **_tracked(context, times, belief, [*design.notices, *notices]),
    )
