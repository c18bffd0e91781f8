"""Moving all of a plan's times at once, by a quasi-Newton method on the slope of the gain in time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from oedengine.arrays import Array, merge_times, nearest
from oedengine.designs.candidates import tidied
from oedengine.designs.design import Design
from oedengine.methods.base import EstimateOptions, Method
from oedengine.plans.rules import Rules, Taken

# A dense quasi-Newton method slows beyond this many times.
_MOST_MOVED = 30
# One step costs about as much as scoring this many plans on a lattice.
_STEP_COST, _MOST_STEPS = 20, 150
# As shares of the step near a reading: the difference that gives the gain's slope, and how far replicates are parted.
_DIFFERENCE, _PARTING = 1e-4, 0.25
# The descent ends when a step gains less than this share of the budget.
_TOLERANCE = 1e-6
# Stands for an unbounded value, in shares of the budget.
_WORST = 1e6
# Readings within this many steps of each other may stand for one time of a singular plan.
_NEIGHBOURS = 2.5
# The last of these leaves the times exact enough for the value to be bounded without any trace.
_TRACES = 10.0 ** -np.arange(2, 19, 2)
# In steps: how far readings are slid in search of a span that bounds the value; and how many times are tried so.
_SLIDES, _MOST_SLID = 4.0 ** np.arange(6), 6


def _required(rules: Rules, reading: Taken) -> bool:
    slack = rules.study.system.slack
    return any(own == reading[0] and abs(at - reading[1]) <= slack for own, at, _ in rules.candidates.required_readings)


def split(rules: Rules, readings: list[Taken]) -> list[Taken]:
    """Part each set of replicates in two. Beside a singular plan, the value is smooth only where they are apart."""
    parted: list[Taken] = []
    for reading in readings:
        channel, time, count = reading
        first, last = rules.range_of(channel, time)
        offset = _PARTING * rules.step_near(time)
        if count < 2 or rules.gaps[channel] or _required(rules, reading):
            parted.append(reading)
        else:
            half = count // 2
            parted += [(channel, max(time - offset, first), count - half), (channel, min(time + offset, last), half)]
    return parted


def singular(method: Method, rules: Rules, readings: list[Taken], effort: int) -> Iterator[list[Taken]]:
    """Gather neighbours, if that leaves fewer times than guesses, and solve for times that still bound the value.

    Such times are isolated, or lie on a curve. A trace of readings at all times makes the value finite beside them,
    and its minimum moves onto them as the trace vanishes. Or they fill a span, where a slope has faded away.
    """
    system, groups = rules.study.system, list[list[Taken]]()
    for reading in sorted(readings):
        channel, time, _ = last = groups[-1][-1] if groups else reading
        near = channel == reading[0] and reading[1] - time <= _NEIGHBOURS * rules.step_near(time)
        free = not (rules.gaps[channel] or _required(rules, last) or _required(rules, reading))
        if groups and near and free and rules.range_of(channel, time) == rules.range_of(*reading[:2]):
            groups[-1].append(reading)
        else:
            groups.append([reading])
    rows = sum(system.sensors.channels[group[0][0]].sensor.width for group in groups)
    if not len(rules.study.objective.names) <= rows < system.prior.flat.sum():
        return
    gathered = []
    for group in groups:
        _, times, counts = np.array(group).T
        gathered.append((group[0][0], float(np.clip(times @ counts / counts.sum(), *times[[0, -1]])), counts.sum()))
    yield from _faded(method, rules, gathered)
    solved = gathered
    for trace in _TRACES:
        solved = descend(method, rules, solved, effort, trace)
    # The gathered times may be just near enough to count as bounded, so the exact ones come first.
    yield from (solved, gathered)


def _faded(method: Method, rules: Rules, readings: list[Taken]) -> Iterator[list[Taken]]:
    """The readings with one, or all, slid just as far as bounds the value. On a plateau no descent finds that edge."""
    study, ranges = rules.study, [rules.range_of(*own[:2]) for own in readings]
    free = [place for place, own in enumerate(readings) if own[0] not in rules.devices and not _required(rules, own)]
    free = [place for place in free if not rules.gaps[readings[place][0]]]

    def slid(places: list[int], steps: float) -> list[Taken]:
        times = np.array([time for _, time, _ in readings])
        for place in places:
            times[place] = np.clip(times[place] + steps * rules.step_near(times[place]), *ranges[place])
        times[places] = tidied(study, times[places])
        return [(channel, time, count) for (channel, _, count), time in zip(readings, times.tolist(), strict=True)]

    def bounded(plan: list[Taken]) -> bool:
        design = Design.of_readings(rules.candidates, plan)
        return math.isfinite(method.at(design.times).estimate(design.counts, EstimateOptions(gain=False)).value)

    if bounded(readings):
        return
    for places in [*([place] for place in free), *[free] * (len(free) > 1)] if len(free) <= _MOST_SLID else ():
        for sign in (1, -1):
            far = next((steps for steps in sign * _SLIDES if bounded(slid(places, steps))), None)
            if far is not None and not study.runtime.out_of_time:
                near = next(steps for steps in far * np.linspace(1 / 4, 1, 13) if bounded(slid(places, steps)))
                # A little beyond the edge, the plan stays bounded when its times are rounded.
                yield slid(places, near + far / 16)


def descend(method: Method, rules: Rules, readings: list[Taken], effort: int, trace: float = 0.0) -> list[Taken]:
    """The same readings at better times, within every limit. `trace` is a share of them to add at all times."""
    from scipy import optimize

    study, readings = rules.study, sorted(readings)
    moving = np.array([reading[0] not in rules.devices and not _required(rules, reading) for reading in readings])
    if not 0 < moving.sum() <= _MOST_MOVED:
        return readings
    channels, start, counts = (np.array(column) for column in zip(*readings, strict=True))
    steps = np.array([rules.step_near(time) for time in start[moving]])
    ranges = np.array([rules.range_of(*pair) for pair in zip(channels[moving], start[moving], strict=True)])
    difference = np.maximum(_DIFFERENCE * steps, 2 * study.system.slack)
    (chosen,) = np.nonzero((rules.candidates.allowed.any(axis=0)) & bool(trace))
    everywhere, traces = rules.candidates.times[chosen], rules.candidates.allowed[:, chosen].astype(float)
    traces *= trace * counts.sum() / (traces.sum() or 1)

    def times_at(moves: Array) -> Array:
        times = start.astype(float)
        times[moving] = np.clip(start[moving] + steps * moves, *ranges.T)
        return times

    def score(moves: Array) -> tuple[float, float, Array]:
        """The merit, the total gain, and the merit's slope in each move."""
        study.runtime.check()
        times = times_at(moves)
        early, late = (np.clip(times[moving] + side * difference, *ranges.T) for side in (-1, 1))
        nodes = merge_times(
            merge_times(times[:0], times, study.system.slack), np.append(early, late), study.system.slack
        )
        nodes = merge_times(nodes, everywhere, study.system.slack)
        placed = np.zeros((len(rules.gaps), len(nodes)))
        placed[:, nearest(nodes, everywhere)] = traces
        np.add.at(placed, (channels, nearest(nodes, times)), counts)
        on_nodes, options = method.at(nodes), EstimateOptions(whole=not trace)
        found = on_nodes.estimate(placed, options)

        def merit_per_reading(place: int, time: float) -> float:
            moved = placed.copy()
            moved[channels[place], nearest(nodes, times[place])] -= counts[place]
            moved[channels[place], nearest(nodes, time)] += counts[place]
            return study.objective.sense * on_nodes.estimate(moved, replace(options, gain=False)).value / counts[place]

        # A running objective changes by the utility's whole jump at a reading, which the gain's slope does not give.
        if study.objective.running:
            places = np.flatnonzero(moving).tolist()
            later, earlier = (np.array(list(map(merit_per_reading, places, side))) for side in (late, early))
        else:
            later, earlier = (found.gain[channels[moving], nearest(nodes, side)] for side in (late, early))
        slopes = counts[moving] * steps * (later - earlier) / np.where(late > early, late - early, np.inf)
        return study.objective.sense * found.value, float(np.vdot(found.gain, placed)), slopes

    first, unit, _ = score(np.zeros(len(steps)))
    if not math.isfinite(first) or not unit > 0:
        return readings
    apart, least = _gap_limits(rules, channels, start, moving, steps)
    least_lost, best = 0.0, np.zeros(len(steps))

    def loss(moves: Array) -> tuple[float, Array]:
        nonlocal least_lost, best
        if study.runtime.out_of_time:
            return 0.0, np.zeros(len(moves))
        merit, _, slopes = score(moves)
        if not math.isfinite(merit):
            return _WORST, np.zeros(len(moves))
        lost = min((first - merit) / unit, _WORST)
        if lost < least_lost and (apart @ moves >= least - rules.tolerance / 2).all():
            least_lost, best = lost, moves.copy()
        return lost, -slopes / unit

    step_cost = _STEP_COST + 2 * len(steps) * bool(study.objective.running)
    optimize.minimize(
        loss,
        np.zeros(len(steps)),
        jac=True,
        method="SLSQP",
        bounds=(ranges - start[moving, None]) / steps[:, None],
        constraints=[optimize.LinearConstraint(apart, least)] if len(least) else (),
        options={"maxiter": min(effort // step_cost, _MOST_STEPS), "ftol": _TOLERANCE},
    )
    times = np.where(moving, tidied(study, times_at(best)), start)
    return list(zip(channels.tolist(), times.tolist(), counts.tolist(), strict=True))


def _gap_limits(rules: Rules, channels: Array, times: Array, moving: Array, steps: Array) -> tuple[Array, Array]:
    """A and b of A · moves ≥ b, which keeps neighbours on a channel their gap apart."""
    shifts = np.eye(len(times))[:, moving] * steps
    pairs = [
        (i, j)
        for i, j in pairwise(range(len(times)))
        if channels[i] == channels[j] and rules.gaps[channels[i]] and (moving[i] or moving[j])
    ]
    apart = np.array([shifts[j] - shifts[i] for i, j in pairs]).reshape(len(pairs), len(steps))
    return apart, np.array([rules.gaps[channels[i]] - (times[j] - times[i]) for i, j in pairs])
