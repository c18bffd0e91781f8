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
from oedengine.model.system import System
from oedengine.results import Filtering, Notice, Simulation
from oedengine.solving.context import Context
from oedengine.solving.scoring import Stream
from oedengine.study import Study

# Paths from which one that fits the data is picked as the truth.
_TRIAL_PATHS = 2000
# More replicates than this are simulated by their mean.
_MOST_SEPARATE = 100


def tracked_times(study: Study, readings: Array) -> Array:
    system = study.system
    exact = np.union1d(readings, [observation.time for observation in study.data])
    ends = [system.end] if system.runs else [system.start, system.end]
    return merge_times(exact, np.concatenate([system.grid, ends]), system.slack)


def _by_name(system: System, rows: Array) -> dict[str, Any]:
    return {name: row for name, row in zip(system.variables, rows.tolist(), strict=True) if name not in system.origins}


def _tracked(context: Context, times: Array, belief: Belief, notices: list[Notice]) -> dict[str, Any]:
    system = context.study.system
    sd = np.where(np.isfinite(belief.sd), belief.sd, None)  # type: ignore[call-overload]
    return context.outcome([*notices, *belief.notices]) | {
        "times": times.tolist(),
        "mean": _by_name(system, belief.mean),
        "sd": _by_name(system, sd),
        "densities": {name: law for name, law in belief.densities.items() if name not in system.origins},
    }


def filter_data(context: Context) -> Stage[Filtering]:
    study = context.study
    yield Progress("filtering")
    notices = [] if study.data else [Notice(code="no_data", message="The problem has no data, so this is the prior.")]
    times = tracked_times(study, np.empty(0))
    return Filtering(**_tracked(context, times, context.choice.method.filter_data(study, times), notices))


def true_path(method: Method, times: Array, generator: np.random.Generator) -> Paths:
    """One true path. With data, it is one of many, picked by how well it explains them."""
    study = method.study
    if not study.data:
        return method.sample_paths(times, 1, generator)
    draws = int(np.clip(2**24 // (len(times) * len(study.system.variables)), 1, _TRIAL_PATHS))
    paths = method.sample_paths(times, draws, generator)
    weights = special.softmax(sum(paths.log_likelihood(study.system, observation) for observation in study.data))
    chosen = generator.choice(draws, 1, p=weights)
    before = paths.before and Paths(times, paths.before.x[:, :, chosen])
    message = f"Few of {draws:,} simulated paths fit the data, so the simulated truth may stray from them."
    doubt = [Notice(code="poor_truth", message=message)] if weights.max() > 0.5 else []
    return Paths(times, paths.x[:, :, chosen], None, before, (*paths.notices, *doubt))


def simulated_readings(
    system: System, design: Design, g: Array, generator: np.random.Generator
) -> tuple[list[Observation], Array]:
    """Readings of the signal `g[row, time]`, and each time's addition to the paper's Z."""
    sensors, times = system.sensors, design.times
    counts, noise = design.counts[sensors.row_channel], generator.standard_normal(g.shape)
    h, errors = sensors.whiten(times, g), sensors.sd(times, g) * sensors.decorrelate(times, noise, undo=True)
    sums = counts * g + np.sqrt(counts) * errors
    observations = []
    for index, channel in np.argwhere(design.counts.T > 0):
        rows, count, time = sensors.channels[channel].rows, design.counts[channel, index], float(times[index])
        law, shown, t = sensors.channels[channel].likelihood, sensors.channels[channel].shown, np.array([time])
        if design.whole and law.departure and count <= _MOST_SEPARATE:
            values = law.draw(t, np.repeat(g[rows, index, None], int(count), axis=1), generator).T
            spans = [law.recorded(t[0], value) for value in values]
            observations += [sensors.observation(time, int(channel), span) for span in spans]
            sums[shown, index] = sum(span.value for span in spans)
            continue
        if not law.normal:
            centre, value = law.centre(t, g[rows, index]), law.recorded(t, law.draw(t, g[rows, index], generator)).value
            sums[shown, index] = count * centre + np.sqrt(count) * (value - centre)
        if count > 1e-30:
            observations.append(
                Observation(time, int(channel), float(count), h[rows, index] + noise[rows, index] / np.sqrt(count))
            )
    return observations, sums[sensors.shown]


def simulate(context: Context) -> Stage[Simulation]:
    study, design = context.study, context.design(context.request.schedule)
    system = study.system
    yield Progress("simulating")
    times, method = tracked_times(study, design.times), context.scorer.base
    generator = generator_for(study.problem.solver.seed, Stream.SIMULATE)
    truth = true_path(method, times, generator)
    index = np.searchsorted(times, design.times)
    observations, sums = simulated_readings(system, design, truth.signals(system)[:, index, 0], generator)
    increments = np.zeros((len(sums), len(times)))
    increments[:, index] = sums
    belief = method.filter([*study.data, *observations], times)
    signal = _by_name(system, truth.x[:, :, 0])
    totals = dict(zip(system.sensors.labels, np.cumsum(increments, axis=1).tolist(), strict=True))
    tracked = _tracked(context, times, belief, [*design.notices, *truth.notices])
    return Simulation(signal=signal, observations=totals, **tracked)
