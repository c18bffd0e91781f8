"""Simulated subjects: their covariates, their own effects, when they are really read, and what the readings show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.cohorts import Cohort, Subject
from oedengine.estimation.marginal import Marginal
from oedengine.likelihoods.base import Span
from oedengine.model.prior import quantile
from oedengine.problem.distributions import Samples

# A subject for whom the model fails is drawn again, up to this many times in all.
_TRIES = 4


def _with_covariates(cohort: Cohort, subjects: Sequence[Subject], generator: np.random.Generator) -> Cohort:
    settings, members = cohort.settings.copy(), len(cohort.members)
    for place in np.flatnonzero(np.isnan(settings[:, :members]).any(axis=0)):
        own, scores = settings[:, place::members], dict[object, Array]()
        for row, law in subjects[cohort.members[place]].laws.items():
            source = (law.group if isinstance(law, Samples) else None) or row
            drawn = quantile(law, scores.setdefault(source, np.asarray(generator.standard_normal(own.shape[1]))))
            own[row] = np.where(np.isnan(own[row]), drawn, own[row])
    return replace(cohort, settings=settings)


def _strayed(cohort: Cohort, subjects: Sequence[Subject], earliest: float, generator: np.random.Generator) -> Cohort:
    system, count = cohort.ode.system, cohort.settings.shape[1]
    sds = [system.sensors.channels[own.channel].sensor.timing_sd for own in cohort.series]
    if not any(sds):
        return cohort
    planned = np.resize([subjects[member].planned for member in cohort.members], count)
    times, leaders = np.unique(np.concatenate([own.times for own in cohort.series])), system.sensors.leaders
    seeds, series = generator.integers(2**63, size=len(leaders)), []
    for own, sd in zip(cohort.series, sds, strict=True):
        replicate = np.tril((own.times[:, None] == own.times).transpose(2, 0, 1), -1).sum(axis=2).T
        scores = np.random.default_rng(seeds[leaders[own.channel]]).standard_normal(
            (replicate.max() + 1, len(times), count)
        )
        moved = own.times + sd * scores[replicate, np.searchsorted(times, own.times), np.arange(count)]
        late = planned & np.isnan(own.span.low[0])
        series.append(replace(own, times=np.where(late, moved.clip(earliest, system.problem.time.end), own.times)))
    return replace(cohort, series=series)


def simulate(
    marginal: Marginal,
    cohort: Cohort,
    subjects: Sequence[Subject],
    values: Array,
    generator: np.random.Generator,
    scores: Array | None = None,
) -> tuple[Cohort, Array, Array]:
    """One study for each of `values[unknown, study]`; for which subjects the model worked; and their latents.

    `scores[subject, latent]` are standard normals to use at first, if they are to be spread more evenly than by chance.
    """
    earliest = cohort.ode.system.problem.now or cohort.ode.system.start
    blank = _with_covariates(cohort.repeated(values.shape[1]), subjects, generator)
    blank = _strayed(blank, subjects, earliest, generator)
    values = np.repeat(values, len(cohort.members), axis=1)
    count = values.shape[1]
    root, sound, _ = marginal.spread(blank, np.arange(count), values)
    found, works, kept = blank, np.zeros(count, dtype=bool), np.zeros((count, marginal.latents))
    for turn in range(_TRIES if marginal.latents else 1):
        normals = generator.standard_normal(kept.shape) if turn or scores is None else scores
        latents = (root @ normals[..., None])[..., 0]
        sources = marginal.sources(values, latents[:, None])[..., 0]
        drawn, worked = marginal.reader(blank.ode).draw(blank, sources, generator)
        series = [
            replace(old, span=Span(*(np.where(works, *ends) for ends in zip(old.span, new.span, strict=True))))
            for old, new in zip(found.series, drawn.series, strict=True)
        ]
        found, kept, works = replace(found, series=series), np.where(works[:, None], kept, latents), works | worked
        if works.all():
            break
    return found, works & sound, kept
