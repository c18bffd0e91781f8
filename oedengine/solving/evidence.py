"""What is reported beside a value: where the weight lies, what the model predicts, and what looks wrong."""

import math
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.candidates import Candidates
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError, quote
from oedengine.methods.base import EstimateOptions, Method
from oedengine.methods.sampled import generator_for
from oedengine.results import Band, Burst, Notice, Schedule
from oedengine.solving.context import Context
from oedengine.solving.scoring import Score, Stream
from oedengine.study import Study

_BAND_DRAWS, _BAND_TIMES, _MOST_BANDS = 200, 241, 12


def scored_fields(context: Context, design: Design, score: Score) -> tuple[dict[str, Any], list[Notice]]:
    """The fields of `results.Scored`, and the notices that go with them."""
    study, spent = context.study, design.cost
    weights = design.counts * design.prices / (spent or 1)
    bands, notices = _bands(context, weights)
    fields = {
        "objective": study.objective.kind,
        "value": score.value,
        "standard_error": score.standard_error,
        "discretisation_error": score.discretisation_error,
        "budget": spent,
        "schedule": Schedule(
            times=design.times.tolist(),
            channels=study.system.sensors.names.names,
            weights=weights.tolist(),
            gain=(score.gain * spent / design.prices).tolist(),
            budget=spent if context.budget is None and spent else None,
        ),
        "precision": context.scorer.precision(score.resolution, score.variances),
        "predicted": bands,
        "sites": {channel.name: channel.site for channel in study.system.sensors.channels if channel.site},
    }
    return fields, [*design.notices, *score.notices, *_dominant_variance(study, score.variances), *notices]


def _bands(context: Context, weights: Array) -> tuple[dict[str, Band], list[Notice]]:
    study = context.study
    system = study.system
    times = system.grid if system.runs else np.linspace(system.start, system.end, _BAND_TIMES)
    draws = _BAND_DRAWS if system.prior.dimension or system.noisy else 1
    try:
        paths = context.scorer.base.sample_paths(times, draws, generator_for(study.problem.solver.seed, Stream.BAND))
    except ProblemError as error:
        return {}, [Notice(code="no_prediction", message=f"The model's predictions could not be drawn: {error}")]
    signals, labels = system.sensors.signal(times[:, None], paths.x), system.sensors.labels
    busiest = np.argsort(-weights.sum(axis=1)[system.sensors.row_channel], kind="stable")[:_MOST_BANDS]
    bands = {}
    for row in np.sort(busiest):
        shown = np.isfinite(signals[row]).all(axis=1)
        low, median, high = np.sort(signals[row, shown], axis=1)[
            :, [draws // 20, draws // 2, -1 - draws // 20]
        ].T.tolist()
        bands[labels[row]] = Band(times=times[shown].tolist(), low=low, median=median, high=high)
    return bands, list(paths.notices)


def _dominant_variance(study: Study, variances: Array) -> list[Notice]:
    total = variances.sum()
    if (
        not study.objective.sums_variances
        or len(variances) < 2
        or not 0 < total < math.inf
        or variances.max() < 0.98 * total
    ):
        return []
    name = study.objective.names[int(variances.argmax())]
    message = (
        f"{quote(name)} makes up {variances.max() / total:.1%} of the summed variance, "
        "so the other quantities hardly count. "
        f'To weigh relative errors, list logarithms such as {quote(f"log({name})")} in objective.of, or use "logdet".'
    )
    return [Notice(code="swamped", message=message)]


def blind_sensors(candidates: Candidates, gain: Array, value: float) -> tuple[list[Notice], bool]:
    """Notices for the sensors whose readings improve nothing, and whether that is all of them."""
    study = candidates.study
    best = (gain * candidates.allowed).max(axis=1)
    scale = abs(value) if not study.objective.logarithmic and math.isfinite(value) else 1.0
    seeing = {
        name
        for name, most in zip(study.system.sensors.names.sensors, best, strict=True)
        if most > max(1e-14 * best.max(), 1e-22 * scale)
    }
    open_now = {
        name for name, times in zip(study.system.sensors.names.sensors, candidates.allowed, strict=True) if times.any()
    }
    return [
        Notice(
            code="blind_sensor",
            message=f"The sensor {quote(name)} sees nothing of what you want to know, at any time when it may read.",
        )
        for name in study.problem.sensors
        if name in open_now - seeing
    ], not seeing


def bursts(candidates: Candidates, weights: Array) -> list[Burst]:
    found = []
    for channel, row in zip(candidates.study.system.sensors.channels, weights, strict=True):
        heavy = np.flatnonzero(row > 1e-4 * weights.max())
        density = row[heavy] / candidates.widths[heavy]
        # A jump in density beside a heavy weight also ends a burst.
        cliff = np.maximum(density[1:], density[:-1]) > 20 * np.minimum(density[1:], density[:-1])
        cliff &= np.maximum(row[heavy][1:], row[heavy][:-1]) > 0.05
        apart = (np.diff(heavy) > 1) | ((cliff | candidates.listed) & (not channel.sensor.permanent))
        for group in np.split(heavy, np.flatnonzero(apart) + 1) if len(heavy) else ():
            share = float(row[group].sum())
            time = float(candidates.times[group] @ (row[group] / share))
            found.append(Burst(sensor=channel.name, time=time, share=share, site=channel.site))
    return sorted(found, key=lambda burst: burst.time)


def budget_multiple(method: Method, feasible: FeasibleSet, weights: Array) -> float | None:
    """Newton's method in the logarithm of the budget, kept within a bracket, on common random numbers."""
    study, candidates = method.study, feasible.candidates
    options = EstimateOptions(samples=method.search_samples, stream=(Stream.COMPARE,))
    target = method.estimate(weights * feasible.readings, options).value
    most = min(math.log(candidates.capacity / feasible.budget), math.log(1e6))
    low, high, at = math.log(max(candidates.committed / feasible.budget, 1e-6)), math.inf, 0.0
    for _ in range(60 if method.deterministic else 10):
        wider = FeasibleSet(candidates, feasible.budget * math.exp(at))
        counts = wider.uniform * wider.readings
        found = method.estimate(counts, options)
        short, slope = study.objective.sense * (target - found.value), float(np.vdot(found.gain, counts))
        step = short / slope if slope > 0 else math.copysign(math.inf, short)
        if abs(step) < (1e-6 if method.deterministic else 0.02) or high - low < 1e-6 or study.runtime.out_of_time:
            return math.exp(at + step) if abs(step) < 1 and at + step <= most + 1e-6 else None
        if short > 0 and at >= most:
            return None
        low, high = (at, high) if short > 0 else (low, at)
        at = min(at + max(min(step, 3), -3), most)
        at = at if low < at < high else (low + min(high, most)) / 2
    return math.exp((low + high) / 2) if math.isfinite(high) else None
