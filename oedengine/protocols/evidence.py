"""What is reported beside a study's value: its protocols, their windows, and how it compares with another."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from oedengine.arrays import Array, merge_times, nearest
from oedengine.errors import ProblemError, quote
from oedengine.protocols.protocol import Protocol, Protocols, resized, sizes_of
from oedengine.protocols.scorer import Appraisal, DesignScorer
from oedengine.protocols.space import Space
from oedengine.results import Band, Notice, Schedule, ScoredProtocol, ScoredReading
from oedengine.solving.evidence import dominant_variance
from oedengine.solving.precision import correlations, precision_of

# A reading may move as long as it loses less than this cut of every count would.
_CUT = 0.01
# A window is first tried at these shares of its greatest reach and at some times of the lattice, then more closely.
_SHARES, _LATTICE_TIMES, _CLOSER = 0.5 ** np.arange(12), 16, 6
# Seconds, as the scorer counts them, after which windows are left at their readings' own times.
_WINDOW_EFFORT = 4.0
_MOST_DRAWN = 6
_LARGEST_FACTOR = 1e6


def _more_readings(design: Protocols, factor: float) -> Protocols:
    return [own.reading((channel, time, factor * count) for channel, time, count in own.readings) for own in design]


def _plain_merit(scorer: DesignScorer, design: Protocols) -> float:
    return float(scorer.assess_sizes(design, sizes_of(design)[None])[0, 0])


def efficiency(scorer: DesignScorer, design: Protocols, baseline: Protocols) -> float | None:
    """How many times its subjects, or for one subject its readings, the baseline needs to do as well."""
    from scipy.optimize import brentq

    target, several = _plain_merit(scorer, design), sizes_of(baseline).sum() > 1

    def short(at: float) -> float:
        more = (
            resized(baseline, math.exp(at) * sizes_of(baseline)) if several else _more_readings(baseline, math.exp(at))
        )
        return min(target - _plain_merit(scorer, more), 1e6)

    near, first = 0.0, short(0.0)
    if not math.isfinite(target + first) or scorer.study.runtime.out_of_time:
        return None
    for far in np.copysign([0.5, 2, 6, math.log(_LARGEST_FACTOR)], first):
        if short(far) * first <= 0:
            return math.exp(brentq(short, near, far, xtol=2e-2 if scorer.sampled else 1e-6))
        near = far
    return None


def _sides(space: Space, scorer: DesignScorer, protocol: Protocol, bundle: list[int]) -> Iterator[Array]:
    """The times to try before the bundle and after it, each from the nearest."""
    allowance, time = space.allowances[protocol.group], protocol.times[bundle[0]]
    low, high = allowance.range_of(protocol, bundle)
    for first, second, gap in allowance.separations(protocol):
        low = max(low, protocol.times[first] + gap) if second in bundle else low
        high = min(high, protocol.times[second] - gap) if first in bundle else high
    for channel, other, _ in protocol.readings:
        if channel in protocol.channels[bundle] and not allowance.rules.replicable[channel]:
            apart = 2 * space.study.system.slack
            low, high = (
                max(low, other + apart) if other < time else low,
                min(high, other - apart) if other > time else high,
            )
    for end in (min(low, time), max(high, time)):
        offsets = (space.lattice - time) * np.sign(end - time)
        offsets = np.sort(offsets[(offsets > space.study.system.slack) & (offsets <= abs(end - time))])
        if not (allowance.candidates.listed or scorer.sampled or scorer.dear) and end != time:
            offsets = np.union1d(offsets[:: 1 + len(offsets) // _LATTICE_TIMES], abs(end - time) * _SHARES)
        elif len(offsets) > _LATTICE_TIMES and not scorer.batched:
            offsets = offsets[np.unique(np.geomspace(1, len(offsets), _LATTICE_TIMES).astype(int)) - 1]
        times = (time + np.sign(end - time) * offsets).clip(min(end, time), max(end, time))
        yield space.lattice[nearest(space.lattice, times)] if allowance.candidates.listed else times


def windows(space: Space, scorer: DesignScorer, design: Protocols) -> tuple[list[Array], list[Notice]]:
    """For each protocol `[reading, 2]`: where that reading can move, for all the protocol's subjects."""
    found = [np.repeat(protocol.times[:, None], 2, axis=1) for protocol in design]
    if space.study.problem.timeless or space.study.runtime.out_of_time:
        return found, []
    floor, until = _plain_merit(scorer, _more_readings(design, 1 - _CUT)), scorer.work + _WINDOW_EFFORT
    for index, protocol in enumerate(design):
        allowance = space.allowances[protocol.group]
        ways = [
            (bundle, side, times)
            for bundle in allowance.bundles(protocol)
            for side, times in enumerate(_sides(space, scorer, protocol, bundle))
        ]
        closer = not (allowance.candidates.listed or scorer.sampled)
        while ways := [way for way in ways if len(way[2])]:
            if scorer.work > until or space.study.runtime.out_of_time:
                message = (
                    "The plan has too many readings to work out every window, so some are shown narrower than they are."
                )
                return found, [Notice(code="rough_windows", message=message)]
            ways = _widen(scorer, design, index, ways, floor, found[index], closer)
    return found, []


Way = tuple[list[int], int, Array]
"""Entries that move together, the side to which they do, and the times still to try."""


def _widen(
    scorer: DesignScorer, design: Protocols, index: int, ways: list[Way], floor: float, found: Array, closer: bool
) -> list[Way]:
    protocol, reach, left = design[index], 10**9 if scorer.batched else 1, []
    moves = [(bundle, time) for bundle, _, times in ways for time in times[:reach].tolist()]
    variants = [
        protocol.plus(
            *(
                (protocol.channels[entry], at, change)
                for entry in bundle
                for at, change in ((protocol.times[entry], -1), (time, 1))
            )
        )
        for bundle, time in moves
    ]
    good = scorer.assess(design, [(index, variant) for variant in variants])[:, 0] >= floor
    for (bundle, side, times), own in zip(
        ways, np.split(good, np.cumsum([len(way[2][:reach]) for way in ways])), strict=False
    ):
        passed = len(own) if own.all() else int(own.argmin())
        if passed:
            found[bundle, side] = times[passed - 1]
        edge, width = found[bundle[0], side], abs(found[bundle[0], side] - protocol.times[bundle[0]])
        if own.all():
            left.append((bundle, side, times[passed:]))
        elif (
            closer
            and abs(times[passed] - edge) > max(0.2 * width, 1e3 * scorer.study.system.slack)
            and (width or len(times) > _CLOSER)
        ):
            left.append((bundle, side, np.linspace(edge, times[passed], _CLOSER + 2)[1:-1]))
    return left


def shares(space: Space, design: Protocols, times: Array) -> Array:
    """`[channel, time]`: the share of all readings' cost that falls at, or nearest to, each time."""
    weights = np.zeros((len(space.study.system.sensors.channels), len(times)))
    for own in design:
        prices = space.allowances[own.group].candidates.prices[own.channels, 0]
        np.add.at(weights, (own.channels, nearest(times, own.times)), own.size * own.counts * prices)
    return weights / (weights.sum() or 1)


def schedule_of(space: Space, scorer: DesignScorer, design: Protocols) -> Schedule:
    """All subjects' readings together."""
    system, prices = space.study.system, space.allowances[0].candidates.prices
    taken = np.concatenate([own.times for own in design])
    times = merge_times(np.empty(0), taken if len(taken) else np.array([system.end]), system.slack)
    each = sum(own.size * float(own.counts @ prices[own.channels, 0]) for own in design) / sizes_of(design).sum()
    return Schedule(
        times=times.tolist(),
        channels=system.sensors.names.names,
        weights=shares(space, design, times).tolist(),
        gain=np.nan_to_num(scorer.gain(design, times) * each / prices).tolist(),
    )


def predictions(scorer: DesignScorer, design: Protocols) -> tuple[list[dict[str, Band]], list[Notice]]:
    """For the first few protocols."""
    try:
        return [scorer.bands(own) for own in design[:_MOST_DRAWN]], []
    except ProblemError as error:
        return [], [Notice(code="no_prediction", message=f"The model's predictions could not be drawn: {error}")]


def scored_fields(
    space: Space, scorer: DesignScorer, design: Protocols, appraisal: Appraisal
) -> tuple[dict[str, Any], list[Notice]]:
    """The fields of `results.Scored`, and the notices that go with them."""
    study, channels = space.study, space.study.system.sensors.channels
    quantities, (bands, notices) = scorer.quantities, predictions(scorer, design)
    correlation, strong = correlations(quantities.names, appraisal.covariance)
    protocols = [
        ScoredProtocol(
            group=space.names[own.group],
            size=round(own.size),
            controls=study.system.controls.named(own.settings),
            readings=[
                ScoredReading(time=time, sensor=channels[c].name, count=count) for c, time, count in own.readings
            ],
            cost=space.cost(own),
            predicted=bands[index] if index < len(bands) else {},
        )
        for index, own in enumerate(design)
    ]
    fields = {
        "objective": study.objective.kind,
        "value": appraisal.value,
        "standard_error": appraisal.standard_error,
        "discretisation_error": appraisal.discretisation_error,
        "budget": max(own.cost for own in protocols),
        "total_cost": space.spent(design),
        "schedule": schedule_of(space, scorer, design),
        "precision": precision_of(
            quantities.names, quantities.function, quantities.estimates, appraisal.before, appraisal.after
        ),
        "correlation": correlation,
        "shrinkage": appraisal.shrinkage,
        "models": appraisal.models,
        "exact": appraisal.exact,
        "protocols": protocols,
        "control_changes": {name: times for name, times in study.system.controls.changes.items() if times},
        "predicted": protocols[0].predicted,
        "sites": {channel.name: channel.site for channel in channels if channel.site},
    }
    swamped = dominant_variance(study, appraisal.after[: len(study.objective.names)])
    return fields, [*appraisal.notices, *strong, *swamped, *_missed(scorer, appraisal), *notices]


def _missed(scorer: DesignScorer, appraisal: Appraisal) -> Iterator[Notice]:
    # A sampled sd is known to about a percent, and the search saw it on other samples.
    doubt = 1e-2 if scorer.sampled or appraisal.standard_error or appraisal.discretisation_error else 1e-6
    for goal in scorer.quantities.binding:
        if (slack := goal.slack(appraisal.after)).min() < -doubt:
            name, times = quote(scorer.quantities.names[goal.rows[slack.argmin()]]), math.exp(min(-slack.min(), 50))
            size = f"{times:.4g} times what it allows" if times < 1e9 else "unbounded"
            message = f"This design misses the target of {goal.path}: the sd of {name} is {size}."
            yield Notice(code="target_missed", message=message)


def unbounded(scorer: DesignScorer, appraisal: Appraisal, path: str, searched: bool) -> ProblemError:
    names = [quote(name) for name, own in zip(scorer.quantities.names, appraisal.after, strict=True) if math.isinf(own)]
    shown = ", ".join(names[:8]) + (", …" if len(names) > 8 else "") or "every quantity"
    what = "no design that was found within the budget and limits can" if searched else "these readings cannot"
    if searched and scorer.study.runtime.out_of_time:
        return ProblemError.at("solver.time_limit", f"the run ended before it found a design that identifies {shown}")
    advice = "add readings, protocols or sensors, vary the controls, or fix some of these or give them priors"
    return ProblemError.at(path, f"{what} identify {shown}, so the objective is unbounded; {advice}")


def unspent(space: Space, design: Protocols) -> list[Notice]:
    """Whether the limits, and not the budget, ended a protocol's readings."""
    for index, own in enumerate(design):
        usable = space.open[own.group].any(axis=1)
        if space.allowances[own.group].full_costs[usable].max(initial=0) <= space.spare(design, index) and usable.any():
            which, budget = f"Protocol {index}" if len(design) > 1 else "The plan", space.budgets[own.group]
            spent = f"{space.cost(own):g} of {budget:g}" if budget < math.inf else f"{space.cost(own):g} a subject"
            message = f"{which} spends only {spent}: the limits leave no room for another reading."
            return [Notice(code="plan_unspent", message=message)]
    return []
