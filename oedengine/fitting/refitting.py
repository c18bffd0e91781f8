"""Whole studies, simulated and then fitted by their exact likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.estimation.cohorts import Cohort, Subject, cohorts_of, past_subjects
from oedengine.estimation.coordinates import Coordinates
from oedengine.estimation.marginal import Marginal
from oedengine.estimation.maximum import FOR_DATA, FOR_SIMULATIONS, Tops, maximise, spread_of
from oedengine.estimation.noisy import nonlinearity
from oedengine.estimation.posterior import ENOUGH, Draws, sample
from oedengine.estimation.simulation import simulate
from oedengine.estimation.surface import Surface
from oedengine.fitting.fit import analysis
from oedengine.fitting.studies import HALF_WIDTH, Outcomes, SimulatedStudies
from oedengine.methods.sampled import generator_for
from oedengine.model.prior import quantile
from oedengine.problem.limits import Limits
from oedengine.problem.rivals import MODEL
from oedengine.problem.schedules import ScheduleInput
from oedengine.problem.sections import Guess
from oedengine.protocols.enrolling import blank, enrolled, is_whole
from oedengine.protocols.given import design_from
from oedengine.protocols.setup import Setup
from oedengine.results import ScoredProtocol, ScoredReading
from oedengine.solving.scoring import Stream
from oedengine.study import Study

# A block holds about this many microseconds of one pass over its studies, as a surface counts them.
_BLOCK_EFFORT, _LARGEST_BLOCK = 3e4, 64
_STEP = 1e-4  # Of the differences that give a quantity's slopes in the coordinates.
_BYTES_A_READING = 2000


def quantities_at(study: Study, shared: Array) -> Array:
    """`[quantity, draw]` for the typical subject at the end, from the first unknowns as `[unknown, draw]`."""
    system, function = study.system, study.objective.quantities
    values = np.repeat(system.prior.medians[:, None], shared.shape[1], axis=1)
    values[: len(shared)] = shared
    x = system.initial(system.start, values)
    if not function.symbols.isdisjoint(system.states):
        sound = np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x)
        x[:, ~sound] = np.nan
        if sound.any():
            x[:, sound] = study.ode.solve(x[:, sound], np.array([system.end]), strict=False).x[:, 0]
    return function(system.end, x)


def _true_study(study: Study, truth: Mapping[str, Any]) -> Study:
    """In which the known parameters that `truth` names can vary too."""
    problem = study.problem
    freed = {name: Guess(guess=value) for name in truth if isinstance(value := problem.parameters[name], float)}
    if not freed:
        return study
    objective = {"kind": "variance", "of": problem.objective.of or study.objective.names}
    changes = {"parameters": problem.parameters | freed, "objective": problem.objective.model_copy(update=objective)}
    return Study(problem.model_copy(update=changes), study.runtime, free=True)


class Refitting(SimulatedStudies):
    def __init__(self, setup: Setup, schedule: ScheduleInput, truth: Mapping[str, Any], limits: Limits) -> None:
        self._setup, self._study, self._truth, system = setup, setup.study, truth, setup.study.system
        if cause := nonlinearity(system):
            message = f"with process noise there is no exact likelihood of several subjects or of guesses if {cause}"
            raise ProblemError.at("task", f'"verify" cannot serve: {message}. It can for one subject with priors')
        self._design, _ = design_from(setup.space, schedule, "schedule", limits)
        if not is_whole(self._design):
            message = "holds fractions of readings, which cannot be simulated; give a plan or a list of readings"
            raise ProblemError.at("schedule", f"{message}, or leave it out to verify the best plan")
        self._marginal, self.names = Marginal(system), setup.study.objective.names
        self._coordinates = Coordinates(system, self._marginal.shared)
        readings = sum(own.size * own.counts.sum() for own in self._design)
        each = _BYTES_A_READING * readings + 200 * sum(own.size for own in self._design) * self._coordinates.size**2
        self.memory = limits.afford(2**28 + each, "verify a study with fewer subjects or readings")
        self._subjects = self._enrol()
        self._cohorts = self._cohorts_in(setup.study)
        for cohort in self._cohorts:
            self._marginal.reader(cohort.ode)
        surface = Surface(self._marginal, self._coordinates, self._cohorts)
        self.analysis, drawn = analysis(surface), len(self._coordinates.drawn)
        self.block = int(np.clip(_BLOCK_EFFORT / surface.effort(1) / (1 + 64 * bool(drawn)) * 4, 1, _LARGEST_BLOCK))

    @property
    def protocols(self) -> list[ScoredProtocol]:
        space, system = self._setup.space, self._study.system
        return [
            ScoredProtocol(
                group=space.names[own.group],
                size=round(own.size),
                controls=system.controls.named(own.settings),
                readings=[
                    ScoredReading(time=t, sensor=system.sensors.names.names[c], count=n) for c, t, n in own.readings
                ],
                cost=space.cost(own),
            )
            for own in self._design
        ]

    def _enrol(self) -> list[Subject]:
        """The promise counts the earlier readings too. Priors keep their values, and for guesses they are simulated."""
        system, latents, past = self._study.system, self._marginal.latents, past_subjects(self._study.system)

        def kept(subject: Subject, whole: bool) -> Subject:
            # A subject's simulated effects would not agree with those of its real readings.
            if not self._coordinates.guesses and (whole or not (latents or system.noisy)):
                return subject
            return replace(
                subject, run=subject.run.model_copy(update={"readings": list(map(blank, subject.run.readings))})
            )

        taken = kept(past.pop(), False).run.readings if system.problem.data else []
        subjects = [kept(own, all(reading.taken for reading in own.run.readings)) for own in past]
        subjects += enrolled(system, self._setup.controls, self._design, taken)
        if latents or system.noisy or any(sensor.timing_sd for sensor in system.problem.sensors.values()):
            return subjects
        return [own if own.laws or any(one.taken for one in own.run.readings) else _pooled(own) for own in subjects]

    def _cohorts_in(self, study: Study) -> list[Cohort]:
        blanks = np.array([not all(reading.taken for reading in own.run.readings) for own in self._subjects])
        return [cohort.unrolled(blanks[cohort.members]) for cohort in cohorts_of(study.ode, self._subjects)]

    @cached_property
    def _world(self) -> tuple[Study, Marginal, list[Cohort]]:
        """What is simulated."""
        if (study := _true_study(self._study, self._truth)) is self._study:
            return study, self._marginal, self._cohorts
        return study, Marginal(study.system), self._cohorts_in(study)

    @cached_property
    def _posterior(self) -> Draws | None:
        """Given the readings so far, if they move a prior."""
        study = self._study
        cohorts = cohorts_of(study.ode, past_subjects(study.system), valued=True)
        if not cohorts or not len(self._coordinates.drawn):
            return None
        surface = Surface(self._marginal, self._coordinates, cohorts)
        generator = generator_for(study.problem.solver.seed, Stream.FIT)
        draws = sample(surface, maximise(surface, np.zeros(1, dtype=int), FOR_DATA, generator), 0, FOR_DATA, generator)
        if draws.effective < ENOUGH:
            raise ProblemError.at(
                "data", 'the posterior of the readings so far could not be sampled; see the task "fit"'
            )
        return draws

    def _true_values(self, count: int, generator: np.random.Generator) -> Array:
        """`[shared unknown of the world, study]`"""
        (world, marginal, _), prior, coordinates = self._world, self._study.system.prior, self._coordinates
        values = prior.draw(generator.standard_normal((prior.dimension, count))).reshape(len(prior.names), count)
        if draws := self._posterior:
            picked = draws.at[generator.choice(len(draws.at), count, p=draws.weights)]
            values[coordinates.drawn] = coordinates.values(picked)[coordinates.drawn]
        named = dict(zip(prior.names, values, strict=True))
        named |= {name: quantile(law, generator.standard_normal(count)) for name, law in self._truth.items()}
        return np.array([named[name] for name in world.system.prior.names[: marginal.shared]])

    def outcomes(self, count: int, generator: np.random.Generator) -> Outcomes:
        (world, marginal, cohorts), values = self._world, self._true_values(count, generator)
        truths, simulated = quantities_at(world, values), []
        works = np.asarray(np.isfinite(truths).all(axis=0))
        for own, analysed in zip(cohorts, self._cohorts, strict=True):
            drawn, worked, _ = simulate(marginal, own, self._subjects, values, generator)
            simulated.append(replace(drawn, ode=analysed.ode))
            works &= worked.reshape(count, -1).all(axis=1)
        found = Outcomes.of(truths.T, works)
        if works.any():
            surface = Surface(self._marginal, self._coordinates, simulated)
            self._analyse(
                surface, maximise(surface, np.flatnonzero(works), FOR_SIMULATIONS, generator), found, generator
            )
        if self._study.problem.models:
            found.models[:, 0] = values[world.system.prior.names.index(MODEL)]
        return found

    def _analyse(self, surface: Surface, tops: Tops, found: Outcomes, generator: np.random.Generator) -> None:
        coordinates, studies = self._coordinates, tops.best.study
        found.converged[studies] = tops.converged if coordinates.guesses else True
        widths = np.zeros(found.truths.shape)
        if coordinates.guesses:
            steps = _STEP * np.vstack([0 * coordinates.origin, np.eye(coordinates.size), -np.eye(coordinates.size)])
            points = (tops.best.at[:, None] + steps).reshape(-1, coordinates.size)
            near = quantities_at(self._study, coordinates.values(points)).reshape(-1, len(studies), len(steps))
            near = near.swapaxes(0, 1)
            slopes = np.nan_to_num(np.subtract(*np.split(near[..., 1:], 2, axis=-1)) / (2 * _STEP))
            covariance, unbounded = spread_of(surface, tops, FOR_SIMULATIONS).of(slopes)
            found.estimates[studies] = near[..., 0]
            widths[studies] = np.where(unbounded, np.inf, HALF_WIDTH * np.sqrt(np.einsum("sii->si", covariance)))
        for place, study in enumerate(studies) if len(coordinates.drawn) else ():
            draws = sample(surface, tops, place, FOR_SIMULATIONS, generator)
            found.converged[study] &= draws.effective >= ENOUGH
            if found.converged[study]:
                self._summarise(draws, study, found)
        if coordinates.guesses:
            found.covered[:] = np.abs(found.estimates - found.truths) <= widths
        found.converged[:] &= np.isfinite(found.estimates).all(axis=1)

    def _summarise(self, draws: Draws, study: int, found: Outcomes) -> None:
        """The posterior's means, and whether the truth lies between its 2.5% and 97.5% points."""
        heavy = draws.weights > 1e-12
        values = self._coordinates.values(draws.at[heavy])
        quantities, truth = quantities_at(self._study, values), found.truths[study][:, None]
        weights = np.where(np.isfinite(quantities).all(axis=0), draws.weights[heavy], 0)
        if weights.sum() < 0.95:
            return
        weights, tail = weights / weights.sum(), special.ndtr(-HALF_WIDTH)
        found.estimates[study] = np.nan_to_num(quantities, posinf=0, neginf=0) @ weights
        slack = 1e-9 * np.abs(truth)
        found.covered[study] = (
            np.minimum((quantities <= truth + slack) @ weights, (quantities >= truth - slack) @ weights) >= tail
        )
        if self._study.problem.models:
            found.models[study, 1] = np.bincount(
                values[self._coordinates.names.index(MODEL)].astype(int), weights
            ).argmax()


def _pooled(subject: Subject) -> Subject:
    """Subjects who have nothing of their own are as one who is read so many times as often."""
    run = subject.run
    readings = [reading.model_copy(update={"count": reading.count * run.size}) for reading in run.readings]
    return replace(subject, run=run.model_copy(update={"size": 1, "readings": readings}))
