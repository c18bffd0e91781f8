"""A fit, run by run: each reading beside the model, and the fitted curves."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.estimation.cohorts import Cohort, Series, Subject
from oedengine.estimation.maximum import FOR_DATA, Tops, fine
from oedengine.estimation.reader import Need, Shown, span_of, with_settings
from oedengine.estimation.surface import Surface
from oedengine.likelihoods.base import Span
from oedengine.model.effects import checked
from oedengine.results import FittedReading, FittedRun

MOST_DRAWN = 12
_CURVE_POINTS = 160


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _labels(cohort: Cohort, series: Series) -> list[str]:
    sensors = cohort.ode.system.sensors
    return sensors.labels[sensors.channels[series.channel].rows]


def _centres(shown: Shown) -> Array:
    """`[row, slot, subject, node]`, in the units of a reading."""
    return np.broadcast_to(shown.law.centre(shown.t, shown.g), shown.g.shape)


def _readings(surface: Surface, cohort: Cohort, sources: Array) -> list[list[FittedReading]]:
    """For `sources[source, subject, (own, typical)]`."""
    subjects = np.arange(len(cohort.members))
    found: list[dict[tuple[int, int], FittedReading]] = [{} for _ in subjects]
    for series, shown in zip(
        cohort.series, surface.marginal.reader(cohort.ode).show(cohort, subjects, sources), strict=True
    ):
        span, centres, labels = span_of(series, subjects), _centres(shown), _labels(cohort, series)
        law, t = shown.law, shown.t
        scores = (
            law.decorrelate(t, span.value - shown.g) / law.sd(t, shown.g)
            if law.normal
            else law.surprise(t, shown.g, span)
        )
        for row, slot, subject in np.argwhere(np.broadcast_to(series.reading >= 0, series.span.low.shape)).tolist():
            low, high = (end[row, slot, subject] for end in series.span)
            found[subject][series.reading[slot, subject], row] = FittedReading(
                time=_number(series.times[slot, subject]),
                sensor=labels[row],
                value=high if low == -np.inf else low,
                beyond=None if low == high else "below" if low == -np.inf else "above",
                fitted=_number(centres[row, slot, subject, 0]),
                typical=_number(centres[row, slot, subject, 1]),
                residual=_number(scores[row, slot, subject, 0]),
            )
    return [[own[key] for key in sorted(own)] for own in found]


def _curves(
    surface: Surface, cohort: Cohort, subject: int, sources: Array
) -> tuple[list[float], dict[str, list[float | None]]]:
    """Of the channels that this subject has readings of, up to a little after its last."""
    system, read = cohort.ode.system, [own for own in cohort.series if (own.reading[:, subject] >= 0).any()]
    taken = np.concatenate([own.times[own.reading[:, subject] >= 0, subject] for own in read])
    taken = taken[np.isfinite(taken)]
    if system.problem.timeless or not (taken > system.start).any():
        return [], {}
    last = min(system.start + 1.05 * (taken.max() - system.start), system.end)
    times = np.union1d(system.start + (last - system.start) * np.linspace(0, 1, _CURVE_POINTS) ** 1.5, taken)[:, None]
    series = [Series(own.channel, times, np.zeros(times.shape, dtype=int), Span(times, times)) for own in read]
    dense, curves = (
        replace(cohort, settings=cohort.settings[:, [subject]], series=series),
        dict[str, list[float | None]](),
    )
    # A sensor's noise need have no value where it does not read.
    with suppress(ProblemError):
        every = surface.marginal.reader(cohort.ode).show(dense, np.zeros(1, dtype=int), sources[:, [subject], :1])
        for own, shown in zip(series, every, strict=True):
            paths = (list(map(_number, row)) for row in _centres(shown)[..., 0, 0])
            curves |= dict(zip(_labels(cohort, own), paths, strict=True))
    return times[:, 0].tolist() if curves else [], curves


def fitted_runs(
    surface: Surface, subjects: Sequence[Subject], tops: Tops, values: Array
) -> tuple[list[FittedRun], float]:
    """And the log likelihood, at `values[unknown]`."""
    marginal, system, found, total, first = surface.marginal, surface.marginal.system, {}, 0.0, 0
    names = [*system.prior.names[marginal.shared :], *system.effects.variables]
    drawn = np.sort(np.concatenate([cohort.members for cohort in surface.cohorts]))[:MOST_DRAWN]
    for cohort in surface.cohorts:
        places = np.arange(len(cohort.members))
        columns, near = np.repeat(values[:, None], len(places), axis=1), tops.best.modes[0, first + places]
        own = marginal.evaluate(cohort, places, columns, Need.VALUE, near, fine(surface, FOR_DATA))
        total, first = total + float(own.log @ cohort.sizes), first + len(places)
        sources = marginal.sources(columns, np.stack([own.modes, 0 * own.modes], axis=1))
        with np.errstate(all="ignore"):
            for place, readings in enumerate(_readings(surface, cohort, sources)):
                subject = subjects[member := int(cohort.members[place])]
                times, curves = _curves(surface, cohort, place, sources) if member in drawn else ([], {})
                found[member] = FittedRun(
                    source=subject.path.removesuffix(".readings"),
                    controls=system.controls.named(subject.settings),
                    effects=dict(zip(names, sources[marginal.shared :, place, 0].tolist(), strict=True)),
                    readings=readings,
                    times=times,
                    curves=curves,
                )
    # Between two modes of a posterior the model may have no value at its means.
    if not np.isfinite(total):
        total = float((tops.best.log - surface.coordinates.log_prior(tops.best.at)[0])[0])
    return [found[member] for member in sorted(found)], total


def _faults(surface: Surface, subjects: Sequence[Subject]) -> Iterator[ProblemError]:
    marginal, values = surface.marginal, surface.coordinates.values(surface.coordinates.origin[None])
    for cohort in surface.cohorts:
        system, places = cohort.ode.system, np.arange(len(cohort.members))
        columns = np.repeat(values, len(places), axis=1)
        sources = marginal.sources(columns, np.zeros((len(places), 1, marginal.latents)))
        x = system.initial_under.finite(system.start, with_settings(cohort, places, sources))
        if system.effects.variables:
            checked(system.effects.covariance(system.scope, system.variables), system.start, x)
        cohort.ode.solve(x, np.unique(cohort.timetable[0]))
        for series, shown in zip(cohort.series, marginal.reader(cohort.ode).show(cohort, places, sources), strict=True):
            logs = shown.law.log_probability(shown.t, shown.g, span_of(series, places)).sum(axis=0)
            for slot, place in np.argwhere((series.reading >= 0) & ~(shown.possible & np.isfinite(logs))[..., 0]):
                g, lack = shown.g[:, slot, place], shown.law.undefined(shown.t, shown.g)
                cause = "has no noise, or none that could give this reading"
                cause = lack[1] if lack and lack[0][:, slot, place].any() else cause
                cause = cause if np.isfinite(g).all() else "has no finite value"
                path = f"{subjects[cohort.members[place]].path}[{series.reading[slot, place]}]"
                yield ProblemError.at(path, f"at t = {series.times[slot, place]:g} the model's reading {cause}")


def unexplained(surface: Surface, subjects: Sequence[Subject]) -> ProblemError:
    """Why the readings have no likelihood at the guesses, when they had none anywhere."""
    with np.errstate(all="ignore"):
        general = ProblemError.at("parameters", "the readings are impossible at all values tried; check the guesses")
        return next(_faults(surface, subjects), general)
