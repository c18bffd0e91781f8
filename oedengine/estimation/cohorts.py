"""Subjects and their readings as arrays. Those whom one system can follow are solved together, as a cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ZERO
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.model.controls import Controls
from oedengine.model.ode import OdeSolver
from oedengine.model.prior import median
from oedengine.model.system import System
from oedengine.model.variants import longer, varied
from oedengine.problem.distributions import Law
from oedengine.problem.format import Problem
from oedengine.problem.subjects import Earlier, EarlierReading

_LIFTED = ("amount", "time", "duration", "every")
# All subjects are solved at each other's times, unless there would be this many times more than one has.
_MOST_SPARE_TIMES = 3


@dataclass(frozen=True)
class Subject:
    """One of `size` alike. Readings without a value are there to be simulated."""

    run: Earlier
    path: str
    """Of its list of readings, for messages."""
    settings: Array
    """`[setting]`, with NaN for a covariate that it draws."""
    laws: Mapping[int, Law] = field(default_factory=dict)
    """setting → the distribution of such a covariate."""
    planned: bool = False
    """Whether its readings are still to be taken, and so may be early or late."""

    @property
    def typical(self) -> Array:
        """The settings, with each open covariate at its median."""
        return np.array([median(self.laws[row]) if np.isnan(own) else own for row, own in enumerate(self.settings)])


@dataclass(frozen=True)
class Series:
    """One channel's readings, as `[slot, subject]`. A subject with fewer than another has spare slots."""

    channel: int
    times: Array
    reading: Array
    """Its place among the subject's readings; −1 in a spare slot."""
    span: Span
    """`[row, slot, subject]`; NaN if there is no value yet."""

    def of(self, subjects: Array) -> "Series":
        span = Span(self.span.low[..., subjects], self.span.high[..., subjects])
        return Series(self.channel, self.times[:, subjects], self.reading[:, subjects], span)


@dataclass(frozen=True)
class Cohort:
    """It may hold several studies of the same members, one after the other."""

    ode: OdeSolver
    members: Array
    """`[member]`: indices in the list of subjects."""
    sizes: Array
    settings: Array
    """`[setting, subject]`. Further ones than the problem's hold the inputs' numbers that differ between subjects."""
    series: list[Series]

    def repeated(self, studies: int) -> "Cohort":
        subjects = np.tile(np.arange(len(self.members)), studies)
        return replace(self, settings=self.settings[:, subjects], series=[own.of(subjects) for own in self.series])

    def unrolled(self, apart: Array) -> "Cohort":
        """With each of the members that this mask marks as so many subjects of size 1."""
        places = np.repeat(np.arange(len(self.members)), np.where(apart, self.sizes, 1).astype(int))
        sizes, series = np.where(apart, 1.0, self.sizes)[places], [own.of(places) for own in self.series]
        return Cohort(self.ode, self.members[places], sizes, self.settings[:, places], series)

    @cached_property
    def slots(self) -> int:
        return sum(len(own.times) for own in self.series)

    @cached_property
    def timetable(self) -> tuple[Array, list[Array]]:
        """The times to solve at, as `[time]` or `[time, subject]`; and each series' places among them."""
        every = np.concatenate([own.times for own in self.series])
        times = np.unique(every)
        if len(times) <= _MOST_SPARE_TIMES * len(every) or np.isinf(times[-1]):
            return times, [np.searchsorted(times, own.times) for own in self.series]
        order = np.argsort(every, axis=0, kind="stable")
        cuts = np.cumsum([len(own.times) for own in self.series])[:-1]
        return np.take_along_axis(every, order, axis=0), np.split(np.argsort(order, axis=0), cuts)


def _shape(system: System, run: Earlier) -> str:
    """Equal for runs that one system can follow."""
    inputs = None
    if run.inputs is not None:
        inputs = [
            {key: bool(value) if key == "duration" else None for key, value in dose if isinstance(value, float)}
            | {key: value for key, value in dose if key not in _LIFTED or not isinstance(value, float)}
            for dose in run.inputs
        ]
    # With process noise the readings' covariance is worked out for all of a cohort at once.
    readings = (
        [(own.time, own.sensor, own.site, own.count, own.taken) for own in run.readings] if system.noisy else None
    )
    steady = max(own.time for own in run.readings if not own.is_steady) if _outlasts(system, run) else None
    return repr((inputs, run.curves, run.steady_state, readings, steady))


def _outlasts(system: System, run: Earlier) -> bool:
    """Whether a reading at rest follows a longer horizon than the problem's, which must then be its own."""
    times = [own.time for own in run.readings]
    return np.inf in times and any(system.end < time < np.inf for time in times)


def _shared_problem(problem: Problem, runs: Sequence[Earlier]) -> tuple[Problem, Array]:
    """One problem for all these runs, and `[control, run]`: the further controls that make it each one's own."""
    own, columns = varied(problem, runs[0]), {}
    last = max((reading.time for run in runs for reading in run.readings if not reading.is_steady), default=-np.inf)
    own = own.model_copy(update=longer(own, last)) if last > own.time.end else own
    inputs, prefix = list(runs[0].inputs or []), "input"
    while prefix in repr(problem.model_dump(exclude={"earlier", "data", "inputs"}, exclude_defaults=True)).casefold():
        prefix += "_"
    for place, key in ((place, key) for place in range(len(inputs)) for key in _LIFTED):
        values = [getattr((run.inputs or [])[place], key) for run in runs]
        if len(set(values)) > 1:
            columns[name := f"{prefix}{place}_{key}"] = values
            inputs[place] = inputs[place].model_copy(update={key: name})
    if columns:
        controls = own.controls | {name: values[0] for name, values in columns.items()}
        own = own.model_copy(update={"inputs": inputs, "controls": controls})
    return own, np.reshape(list(columns.values()), (len(columns), len(runs)))


def _series(system: System, subjects: Sequence[Subject], valued: bool) -> list[Series]:
    sensors, listed = system.sensors, dict[int, list[list[int]]]()
    for place, subject in enumerate(subjects):
        for index, reading in enumerate(subject.run.readings):
            if valued and not reading.taken:
                continue
            channel = sensors.names.find(reading, f"{subject.path}[{index}]")
            listed.setdefault(channel, [[] for _ in subjects])[place] += [index] * reading.count
    found = []
    for channel, indices in sorted(listed.items()):
        law, width = sensors.channels[channel].likelihood, sensors.channels[channel].sensor.width
        controlled = bool(law.entries(ZERO).keys() - law.shapes.keys())
        shape = (max(map(len, indices)), len(subjects))
        places, times, ends = np.full(shape, -1), np.empty(shape), np.full((2, width, *shape), np.nan)
        for place, (subject, own) in enumerate(zip(subjects, indices, strict=True)):
            for slot, index in enumerate(own):
                reading = subject.run.readings[index]
                time = min(max(reading.time, system.start), system.end)
                places[slot, place], times[slot, place] = index, np.inf if reading.is_steady else time
                if reading.taken:
                    typical = _under(system, channel, time, subject) if controlled else law
                    span = typical.span(np.array(time), reading, f"{subject.path}[{index}]")
                    ends[:, :, slot, place] = np.reshape(span, (2, -1))
        # A spare slot repeats a real reading, so that the law is sure to exist there.
        spare, first = places < 0, tuple(np.argwhere(places >= 0)[0])
        times[spare], ends[:, :, spare] = times[first], ends[:, :, *first, None]
        found.append(Series(channel, times, places, Span(*ends)))
    return found


def _under(system: System, channel: int, time: float, subject: Subject) -> Likelihood:
    """A channel's law under the subject's controls, on which its limits and its trials may depend."""
    settings = np.append(subject.typical, system.controls.default[len(subject.settings) :])
    x = system.initial_under(system.start, system.sources(system.prior.medians, settings))
    return system.sensors.law_at(channel, time, x)


def cohorts_of(ode: OdeSolver, subjects: Sequence[Subject], valued: bool = False) -> list[Cohort]:
    """`ode` solves the problem's free system. With `valued`, readings without a value are left out,
    and a covariate without one takes its median.
    """
    problem, alike = ode.system.problem, dict[str, list[int]]()
    for index, subject in enumerate(subjects):
        if any(reading.taken or not valued for reading in subject.run.readings):
            alike.setdefault(_shape(ode.system, subject.run), []).append(index)
    found = []
    for members in alike.values():
        own = [subjects[index] for index in members]
        shared, further = _shared_problem(problem, [subject.run for subject in own])
        solver = ode if shared is problem else OdeSolver(System(shared, free=True), ode.runtime)
        settings = [subject.typical if valued else subject.settings for subject in own]
        sizes = np.array([float(subject.run.size) for subject in own])
        found.append(
            Cohort(
                solver,
                np.array(members),
                sizes,
                np.vstack([np.transpose(settings), further]),
                _series(solver.system, own, valued),
            )
        )
    return found


def past_subjects(system: System) -> list[Subject]:
    """The problem's earlier runs, and then the subject at hand if it has data."""
    problem, controls = system.problem, system.controls
    subjects = [
        Subject(run, f"{path}.readings", controls.settings(run.controls, f"{path}.controls"), controls.laws)
        for index, run in enumerate(problem.earlier)
        for path in [f"earlier[{index}]"]
    ]
    if problem.data:
        own = Controls(problem, next(iter(problem.all_groups.values())))
        readings = [EarlierReading.model_construct(**dict(datum)) for datum in problem.data]
        subjects.append(Subject(Earlier.model_construct(readings=readings), "data", own.default, own.laws))
    return subjects
