"""What is reported beside a value: what the model predicts, and what looks wrong."""

import math
import re
from typing import Any

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.designs.candidates import Candidates
from oedengine.designs.design import Design
from oedengine.errors import ProblemError, quote
from oedengine.methods.base import EstimateOptions
from oedengine.results import Notice, Schedule
from oedengine.solving.bands import bands
from oedengine.solving.context import Context
from oedengine.solving.scoring import Score, Stream
from oedengine.study import Study

# Enough to draw a smooth curve.
_GAIN_SAMPLES = 8192
# A quantity that holds this share of a sum of variances rules it.
_DOMINANT = 0.98
_LOGARITHM = re.compile(r"\s*log(2|10)?\s*\(")


def scored_fields(context: Context, design: Design, score: Score) -> tuple[dict[str, Any], list[Notice]]:
    """The fields of `results.Scored`, and the notices that go with them."""
    study, spent = context.study, design.cost
    weights = design.counts * design.prices / (spent or 1)
    predicted, notices = bands(context.scorer.base, weights, context.time_scales.times)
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
        "precision": context.scorer.precision(score),
        "models": context.scorer.choices(design, score.resolution),
        "predicted": predicted,
        "sites": {channel.name: channel.site for channel in study.system.sensors.channels if channel.site},
    }
    return fields, [*design.notices, *score.notices, *dominant_variance(study, score.variances), *notices]


def at_all_times(context: Context, design: Design, score: Score) -> Schedule | None:
    """The same design on the candidate times as well as its own, whose gain shows what to add."""
    system = context.study.system
    times = merge_times(design.times, context.candidates.times, system.slack)
    if len(times) == len(design.times) or not design.cost or context.study.runtime.out_of_time:
        return None
    counts = np.zeros((len(design.counts), len(times)))
    counts[:, np.searchsorted(times, design.times)] = design.counts
    try:
        method = context.scorer.base.at(times).at_resolution(score.resolution)
        method = method.for_search() if method.costly_samples else method
        options = EstimateOptions(samples=min(method.most_samples, _GAIN_SAMPLES), stream=(Stream.REPORT,))
        gain = method.estimate(counts, options).gain
    except ProblemError:  # A sensor may be undefined at a time that the design avoids.
        return None
    return Schedule(
        times=times.tolist(),
        channels=system.sensors.names.names,
        weights=(counts * design.prices / design.cost).tolist(),
        gain=(gain * design.cost / design.prices).tolist(),
    )


def dominant_variance(study: Study, variances: Array) -> list[Notice]:
    total = variances.sum()
    if (
        not study.objective.sums_variances
        or len(variances) < 2
        or not 0 < total < math.inf
        or variances.max() < _DOMINANT * total
    ):
        return []
    name = study.objective.names[int(variances.argmax())]
    plain = [other for other in (name, *study.objective.names) if not _LOGARITHM.match(other)]
    if not plain:
        # The errors are relative already, and the worst of them should count most.
        return []
    message = (
        f"{quote(name)} makes up {variances.max() / total:.1%} of the summed variance, so the other quantities hardly "
        f"count. To weigh relative errors, list logarithms such as {quote(f'log({plain[0]})')} in objective.of, "
        'or use "logdet".'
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
