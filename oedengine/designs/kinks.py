"""Kinks whose place depends on a guess. A reading beside one is worth far less if the guess is slightly out."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array, subdivided
from oedengine.designs.time_scales import scan_times
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import Node, apply, walk
from oedengine.model.system import System
from oedengine.model.track import Track
from oedengine.study import Study

NEAR, FAR = 0.02, 0.1
"""Errors in a guess. Every search keeps clear of where the first could move a kink, and plans try for the second."""
# The first scan divides each step of the grid into parts, and each round locates a crossing more closely.
_SCAN_PARTS, _ROUNDS, _ZOOM = 4, 2, 16
# A kink that moves by less than this share of what a guess does, in proportion, does not depend on it.
_LEAST_MOVE = 1e-3
# A switch this near to zero, relative to its largest size, is on its threshold.
_ON_THRESHOLD = 1e-7
# Kinks that would bar more than this share of the horizon cannot be kept clear of.
_MOST_BARRED = 0.5
# Beyond this many crossings of one switch, they are not located further.
_MOST_CROSSINGS = 100


@dataclass(frozen=True)
class Kink:
    time: float
    guess: str
    reach: dict[float, tuple[float, float]]
    """error → the earliest and the latest that it lies if the guess is out by that much."""


def point_guesses(study: Study) -> list[str]:
    """The guesses that are one number, at which the design is made. After data it is made at their best fit."""
    prior = study.system.prior
    return [] if study.data else [name for name, law in prior.laws.items() if isinstance(law, float)]


def barred_spans(study: Study, kinks: list[Kink], error: float) -> Array:
    """`[span, 2]`: ascending and apart. Their ends are not barred."""
    system, spans = study.system, list[list[float]]()
    for first, last in sorted(kink.reach[error] for kink in kinks):
        if spans and first <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], last)
        else:
            spans.append([first, last])
    found = np.array(spans).reshape(-1, 2)
    barred = np.diff(np.clip(found, study.now, system.end)).sum()
    return found if barred <= _MOST_BARRED * (system.end - study.now) else found[:0]


def find_kinks(study: Study) -> list[Kink]:
    system, guesses = study.system, point_guesses(study)
    switches = _switches(system, system.sensors.signal)
    drift_switches = bool(system.events or _switches(system, system.drift).shape[0])
    if not guesses or not (switches.shape[0] or drift_switches or system.inputs.timed_by_unknowns):
        return []
    errors = np.array([-NEAR, NEAR, -FAR, FAR])
    values = np.tile(system.prior.draw(np.zeros((system.prior.dimension, 1))), 1 + len(errors) * len(guesses))
    columns = 1 + np.arange(len(errors) * len(guesses)).reshape(len(guesses), -1)
    for name, own in zip(guesses, columns, strict=True):
        values[system.prior.names.index(name), own] *= 1 + errors
    try:
        x = system.initial.finite(system.start, values)
        track = study.ode.follow(x)
        places = _crossings(study, switches, track)
        doses = system.inputs.doses(x).time[:, 0] if system.inputs else np.empty((0, 1))
        if system.inputs.timed_by_unknowns:
            places += [list(edge[:, None]) for edge in doses]
        if drift_switches:
            known = np.broadcast_to(doses, (len(doses), x.shape[1]))
            places.append([_others(system, track.breaks(draw), known[:, draw]) for draw in range(x.shape[1])])
    except ProblemError:
        # The model fails for a guess that is a little out, which the plan's robustness then shows.
        return []
    kinks = []
    for by_draw in places:
        for index, time in enumerate(by_draw[0].tolist()):
            for name, own in zip(guesses, columns, strict=True):
                moved = [_counterpart(by_draw[0], index, by_draw[draw]) for draw in own]
                near, far = (time, *moved[:2]), (time, *moved)
                if max(near) - min(near) > _LEAST_MOVE * NEAR * (time - system.start) + system.slack:
                    kinks.append(Kink(time, name, {NEAR: (min(near), max(near)), FAR: (min(far), max(far))}))
    return [kink for kink in kinks if kink.reach[FAR][0] < system.end]


def _others(system: System, breaks: Array, doses: Array) -> Array:
    """The breaks that are neither doses nor at known times."""
    known = np.concatenate([doses, system.switches, [np.inf]])
    return breaks[np.abs(breaks[:, None] - known).min(axis=1) > system.slack]


def _counterpart(times: Array, index: int, moved: Array) -> float:
    """Where the crossing `times[index]` lies on another path."""
    if len(moved) == len(times):
        return float(moved[index])
    return float(moved[np.abs(moved - times[index]).argmin()] if len(moved) else times[index])


def _switches(system: System, function: Function) -> Function:
    """Expressions that change sign wherever the function switches, other than at a known time."""
    found: dict[Node, None] = {}
    for node in walk(function.entries.values()):
        if node.symbols <= {"t"}:
            continue
        if node.operation in ("<", "<=", "min", "max"):
            found[node.arguments[0] - node.arguments[1]] = None
        elif node.operation in ("abs", "sign"):
            found[node.arguments[0]] = None
        elif node.operation in ("floor", "ceil", "mod"):
            turns = node.arguments[0] / node.arguments[1] if node.operation == "mod" else node.arguments[0]
            found[apply("sin", turns * np.pi)] = None
    return Function.of(list(found), system.variables, [""] * len(found))


def _crossings(study: Study, switches: Function, track: Track) -> list[list[Array]]:
    """`[switch][draw]`: the times at which the switch leaves one side of its threshold."""
    if not switches.shape[0]:
        return []
    times = np.union1d(scan_times(study, _SCAN_PARTS), track.step_ends())
    for zoom in range(_ROUNDS + 1):
        levels = np.nan_to_num(switches(times[:, None], track.paths(times).x), posinf=0, neginf=0)
        sizes = np.median(np.abs(levels), axis=1, keepdims=True) + np.abs(levels[:, :1])
        sides = np.sign(levels) * (np.abs(levels) > _ON_THRESHOLD * sizes)
        crosses = (sides[:, :-1] != 0) & (sides[:, 1:] != sides[:, :-1])
        chosen = crosses[crosses.sum(axis=1).max(axis=1) <= _MOST_CROSSINGS].any(axis=(0, 2))
        if zoom == _ROUNDS or not chosen.any():
            break
        times = np.union1d(times, subdivided(times[:-1][chosen], times[1:][chosen], _ZOOM))

    def located(level: Array, crossed: Array) -> Array:
        (at,) = crossed.nonzero()
        return times[at] + (times[at + 1] - times[at]) * np.minimum(level[at] / (level[at] - level[at + 1]), 1)

    return [list(map(located, level.T, crossed.T)) for level, crossed in zip(levels, crosses, strict=True)]
