"""What the model predicts that each channel will read, given the readings that have been taken."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np
from scipy import special

from oedengine.arrays import Array, merge_times
from oedengine.errors import ProblemError
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.likelihoods.family import Family
from oedengine.methods.base import Method
from oedengine.methods.sampled import EvenGenerator, generator_for
from oedengine.model.diffusions import advance
from oedengine.model.paths import Paths
from oedengine.model.system import System
from oedengine.problem.rivals import MODEL
from oedengine.results import Band, Notice
from oedengine.solving.scoring import Stream
from oedengine.study import Study

DRAWS, _TIMES, MOST_BANDS = 400, 241, 12
# Regression on m numbers narrows a band by about m / (2 draws).
_DRAWS_A_NUMBER, _MOST_NUMBERS = 10, 500
_PARTICLES, _COUNT_DRAWS = 4000, 100
# Fewer distinct draws than this leave the 5% points to chance.
_FEWEST_DRAWS = 40
_CHAINS, _MOST_STAGES, _MOVES = 400, 40, 5

Given = Literal["data", "earlier data"] | None


def band_times(system: System) -> Array:
    if system.problem.timeless or system.runs:
        return system.grid
    return np.linspace(system.start, system.end, _TIMES)


def band_generator(study: Study) -> np.random.Generator:
    return EvenGenerator(generator_for(study.problem.solver.seed, Stream.BAND).bit_generator)


def _band(times: Array, signal: Array) -> tuple[Band, Array]:
    """From `[time, draw]`, and which times it has. Those at which many draws have no value are left out."""
    sound = np.isfinite(signal)
    shown = sound.mean(axis=1) >= 0.95
    ordered, counts = np.sort(np.where(sound, signal, np.inf)[shown], axis=1), sound[shown].sum(axis=1)
    places = np.maximum(np.outer(counts, [0.05, 0.5, 0.95]) - 0.5, 0).clip(max=counts[:, None] - 1)
    sides = [np.take_along_axis(ordered, side(places).astype(int), axis=1) for side in (np.floor, np.ceil)]
    low, median, high = (sides[0] + (sides[1] - sides[0]) * (places % 1)).T.tolist()
    return Band(times=times[shown].tolist(), low=low, median=median, high=high), shown


def _count_range(law: Likelihood, t: Array, g: Array) -> tuple[list[float], list[float]]:
    """The 5% and 95% points of a count over the draws `g[1, time, draw]`, by bisection on its mean chance."""
    assert isinstance(law, Family)
    levels, top = np.array([0.05, 0.95])[:, None, None], law.most(t)
    low = np.full((2, g.shape[1], 1), -1.0)
    high = np.ceil(np.minimum(top, 20 * law.centre(t, g).mean(axis=2)[..., None] + 1)) + 0 * low
    # Markov's inequality gave the top. Three digits are more than a figure shows.
    while (high - low > np.maximum(1, 2e-3 * high)).any():
        middle = np.maximum(np.floor((low + high) / 2), 0)
        enough = np.exp(law.log_tails(t, g, Span(middle, middle))[0]).mean(axis=2, keepdims=True) >= levels
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high[0, :, 0].tolist(), high[1, :, 0].tolist()


def bands_of(system: System, times: Array, x: Array, signals: Array, places: Array) -> dict[str, Band]:
    """From `signals[place, time, draw]` of the sensors' labels at these places, and the `x` that gave them."""
    sensors, found, t = system.sensors, {}, times[:, None]
    for place, signal in zip(places.tolist(), signals, strict=True):
        channel = int(sensors.row_channel[sensors.shown[place]])
        law = sensors.law_at(channel, t, x[:, :, :1]) if system.free else sensors.channels[channel].likelihood.plain
        centre = law.centre(t, signal[None])[0]
        band, shown = _band(times, centre)
        noise = law.sensor.noise
        for key, limit in zip(("lower_limit", "upper_limit"), law.limits(t), strict=True):
            if getattr(noise, key) is not None:
                setattr(band, key, (limit + 0 * signal[None, :, :1])[0, shown, 0].tolist())
        if law.discrete:
            some = np.nan_to_num(signal[None, :, :: 1 + signal.shape[1] // _COUNT_DRAWS], posinf=0).clip(0, 1e15)
            low, high = (np.array(side)[shown].tolist() for side in _count_range(law, t, some))
            band.counts = low, high
        for index, label in enumerate(system.problem.models):
            if (own := x[system.variables.index(MODEL), 0] == index).any():
                band.models[label] = _band(times, centre[:, own])[0]
        found[sensors.labels[place]] = band
    return found


def bands(method: Method, weights: Array, fast: Array) -> tuple[dict[str, Band], list[Notice]]:
    """For the channels that have the most weight, after those with readings. `fast` are times in quick phases."""
    study, system = method.study, method.system
    taken = _readings(study)
    sensors = system.sensors
    load = weights.sum(axis=1)[sensors.row_channel[sensors.shown]] + np.array([bool(pairs) for pairs in taken])
    places = np.sort(np.argsort(-load, kind="stable")[:MOST_BANDS])
    rows, times = sensors.shown[places], merge_times(band_times(system), fast, system.slack)
    if study.data:
        times = merge_times(np.unique([observation.time for observation in study.data]), times, system.slack)
    generator = band_generator(study)
    random = bool(system.prior.dimension or system.noisy)
    try:
        if not study.data and (normal := method.normal_signals(times)):
            quantiles = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
            exact = normal[0][rows, :, None] + normal[1][rows, :, None] * quantiles
            return bands_of(system, times, np.zeros((len(system.variables), len(times), 1)), exact, places), []
        paths = method.sample_paths(times, DRAWS * max(len(study.problem.models), 1) if random else 1, generator)
    except ProblemError as error:
        return {}, [Notice(code="no_prediction", message=f"The model's predictions could not be drawn: {error}")]
    x, signals, given = paths.x, None, None
    if random and study.data:
        x, signals, given = _given_data(method, paths, rows, generator)
    found = bands_of(system, times, x, _signals(study, paths, rows) if signals is None else signals, places)
    given = None if signals is None else given
    for observation in study.data:
        label = sensors.labels[np.searchsorted(sensors.shown, sensors.channels[observation.channel].rows.start)]
        if (span := observation.span) and label in found and span.low[0] != span.high[0]:
            found[label].beyond.append((observation.time, float(span.value[0])))
    for place in places:
        found[sensors.labels[place]].given, found[sensors.labels[place]].readings = given, taken[place]
    return found, list(paths.notices)


def _readings(study: Study) -> list[list[tuple[float, float]]]:
    """For each label, the time and the value of each reading. One beyond a limit has no value to show."""
    sensors = study.system.sensors
    taken: list[list[tuple[float, float]]] = [[] for _ in sensors.labels]
    for datum in study.problem.data:
        if datum.value is not None:
            places = np.flatnonzero(sensors.row_channel[sensors.shown] == sensors.names.find(datum, "data"))
            for place, value in zip(places, np.atleast_1d(datum.value), strict=True):
                taken[place].append((datum.time, float(value)))
    return taken


def _signals(study: Study, paths: Paths, rows: Array) -> Array:
    return study.system.sensors.signal(paths.times[:, None], paths.x)[rows]


def _given_data(
    method: Method, prior: Paths, rows: Array, generator: np.random.Generator
) -> tuple[Array, Array | None, Given]:
    """Draws of the signals, `[row, time, draw]`; None if the data are too many or too sharp to draw from.

    Before them come their paths, or those of the `prior` where only signals are drawn.
    """
    study, times = method.study, prior.times
    if study.runtime.out_of_time:
        return prior.x, None, None
    with suppress(ProblemError):  # A rare draw failed.
        if method.linear:
            return prior.x, _regressed(method, times, rows, generator), "data"
        if study.system.noisy:
            return prior.x, _filtered(study, times, rows, generator), "earlier data"
        if (z := _tempered(study, generator)) is not None:
            paths = study.ode.prior_paths(z, times)
            return paths.x, _signals(study, paths, rows), "data"
    return prior.x, None, None


def _regressed(method: Method, times: Array, rows: Array, generator: np.random.Generator) -> Array | None:
    """For a linear Gaussian model: each path moves by the regression on how its own readings miss the real ones."""
    study, sensors = method.study, method.system.sensors
    seen = np.concatenate([observation.whitened for observation in study.data])
    if len(seen) > _MOST_NUMBERS:
        return None
    places = np.searchsorted(times, [observation.time - method.system.slack for observation in study.data])
    signals, read = [], []
    for _ in range(5 + _DRAWS_A_NUMBER * len(seen) // DRAWS):
        paths = method.sample_paths(times, DRAWS, generator)
        whitened = sensors.whiten(times[places, None], paths.signals(method.system)[:, places])
        signals.append(_signals(study, paths, rows))
        read.append(np.vstack([whitened[sensors.channels[o.channel].rows, i] for i, o in enumerate(study.data)]))
    g, h = np.concatenate(signals, axis=2), np.hstack(read)
    noise = np.concatenate([np.full(len(o.whitened), o.count**-0.5) for o in study.data])
    centred = (h - h.mean(axis=1, keepdims=True)) / noise[:, None]
    misses = (seen[:, None] - h) / noise[:, None] - generator.standard_normal(h.shape)
    # Through the SVD, since readings may be far sharper than the prior.
    left, sizes, right = np.linalg.svd(centred, full_matrices=False)
    moves = (sizes / (sizes**2 + h.shape[1] - 1))[:, None] * (left.T @ misses)
    return g + ((g - g.mean(axis=2, keepdims=True)) @ right.T) @ moves


def _resampled(log_weights: Array, generator: np.random.Generator) -> Array:
    cumulative = np.cumsum(special.softmax(log_weights))
    return np.searchsorted(
        cumulative, (generator.random() + np.arange(len(cumulative))) / len(cumulative) * cumulative[-1]
    )


def _filtered(study: Study, times: Array, rows: Array, generator: np.random.Generator) -> Array | None:
    """With process noise: a particle filter, so each time's band heeds the readings up to it."""
    system, stepper = study.system, study.sde.stepper
    nodes = study.sde.cuts(merge_times(times, system.breaks, system.slack), 2)
    due = np.searchsorted(nodes, [observation.time - system.slack for observation in study.data])
    x, found = system.begin(generator.standard_normal((system.prior.dimension, _PARTICLES))), []
    origins: Array = np.arange(_PARTICLES)
    for turn, time in enumerate(map(float, nodes)):
        study.runtime.check()
        if turn:
            x = advance(
                stepper, x, float(nodes[turn - 1]), time, generator.standard_normal((stepper.sources, _PARTICLES)), turn
            )
        before, x = Paths(nodes[turn : turn + 1], x[:, None].copy()), stepper.jump(x, time)
        if observations := [study.data[index] for index in np.flatnonzero(due == turn)]:
            here = Paths(before.times, x[:, None], None, before)
            kept = _resampled(np.sum([here.log_likelihood(system, o) for o in observations], axis=0), generator)
            # Parameters get no new values on the way, so those of the first draws must last.
            x, origins = np.take(x, kept, axis=1), origins[kept] if len(x) > len(system.states) else kept
            if len(np.unique(origins)) < _FEWEST_DRAWS:
                return None
        if time in times:
            found.append(system.sensors.signal(time, x[:, :: _PARTICLES // 1000])[rows])
    return np.stack(found, axis=1)


def _tempered(study: Study, generator: np.random.Generator) -> Array | None:
    """Draws of the posterior in the prior's coordinates, by bringing the likelihood in by degrees."""
    times = np.unique([observation.time for observation in study.data])

    def likelihood(z: Array) -> Array:
        paths = study.ode.prior_paths(z, times)
        return np.nan_to_num(sum(paths.log_likelihood(study.system, o) for o in study.data), nan=-1e300, neginf=-1e300)

    z = generator.standard_normal((study.system.prior.dimension, _CHAINS))
    fit, power, step = likelihood(z), 0.0, 1.0
    for _ in range(_MOST_STAGES):
        rise = 1 - power
        while np.square(special.softmax(rise * fit)).sum() > 2 / _CHAINS and rise > 1e-300:
            rise /= 1.5
        kept, last, power = _resampled(rise * fit, generator), rise == 1 - power, power + rise
        z, fit = z[:, kept], fit[kept]
        for _ in range(_MOVES * (1 + last)):
            study.runtime.check()
            z, fit, accepted = _moved(z, fit, power, step, likelihood, generator)
            step = min(step * (1.5 if accepted > 0.3 else 0.5), 1.0)
        if last:
            return z
    return None


def _moved(
    z: Array,
    fit: Array,
    power: float,
    step: float,
    likelihood: Callable[[Array], Array],
    generator: np.random.Generator,
) -> tuple[Array, Array, float]:
    """One Metropolis step, whose proposal keeps the normal law that fits the draws; and the share accepted."""
    centre = z.mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd((z - centre) / np.sqrt(z.shape[1]), full_matrices=False)
    sizes = np.maximum(sizes, 1e-12)[:, None]
    old = axes.T @ (z - centre) / sizes
    new = np.sqrt(1 - step**2) * old + step * generator.normal(size=old.shape)
    trial = z + axes @ (sizes * (new - old))
    trial_fit = likelihood(trial)
    odds = power * (trial_fit - fit) + ((z**2 - trial**2).sum(axis=0) + (new**2 - old**2).sum(axis=0)) / 2
    accept = -generator.exponential(size=len(fit)) < odds
    return np.where(accept, trial, z), np.where(accept, trial_fit, fit), float(accept.mean())
