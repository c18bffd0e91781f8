"""A population's Fisher matrix without linearising in its effects: the covariance of simulated subjects' scores."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.estimation.cohorts import cohorts_of, past_subjects
from oedengine.estimation.marginal import COARSE, Marginal, Quadrature
from oedengine.estimation.noisy import nonlinearity
from oedengine.estimation.quadrature import even_normals
from oedengine.estimation.reader import Need
from oedengine.estimation.simulation import simulate
from oedengine.methods.sampled import generator_for
from oedengine.model.ode import TIGHT
from oedengine.protocols.enrolling import blank, enrolled, is_whole
from oedengine.protocols.information import Information, Population
from oedengine.protocols.protocol import Protocols, sizes_of
from oedengine.protocols.scorer import Appraisal
from oedengine.results import ExactScore, Notice
from oedengine.solving.scoring import Stream

TOO_MUCH = 1.25
"""The first order promises too much if an exact sd is this many times its own."""
_DRAWS = 16  # Of the priors, for the difference from the first order.
# A block holds so many independent replicas, each of about so many subjects: at a first glance, and after it.
_REPLICAS, _GLANCE, _CLOSE = 8, 32, 64
_MOST_FAILING = 0.05
# Scores take this many times the effort of the likelihood alone.
_WITH_SCORES = 4


@dataclass(frozen=True)
class _Care:
    error: float
    """Of each sd, as a share of it."""
    effort: float
    """The most microseconds, as `Marginal.effort` counts them."""
    how: Quadrature


# A score that is off by a tenth of its sd adds a hundredth to the information.
_FINE = Quadrature(1, 0.1)
_ASKED, _NEEDED = _Care(0.01, 6e7, _FINE), _Care(0.015, 1.2e7, _FINE)
_CHECKING = _Care(0.04, 3e6, Quadrature(1, 0.3, finest=3))


@dataclass(frozen=True)
class _Found:
    value: float
    error: float
    covariance: Array
    sd_errors: Array
    """`[quantity]`, as shares of the sds."""


def obstacle(population: Population, design: Protocols) -> str | None:
    """Why this design cannot be simulated, as a clause."""
    system = population.study.system
    if not is_whole(design):
        return "the schedule holds fractions of readings, which cannot be simulated"
    if system.noisy and not all(channel.likelihood.normal for channel in system.sensors.channels):
        return "there is process noise, and a sensor's noise is not normal"
    return (cause := nonlinearity(system)) and f"there is process noise, and {cause}"


class _Simulation:
    def __init__(self, population: Population, marginal: Marginal, design: Protocols) -> None:
        self._population, self._marginal, self._design, study = population, marginal, design, population.study
        taken = past_subjects(study.system)[-1].run.readings if study.problem.data else []
        self._subjects = enrolled(study.system, population.controls, design, list(map(blank, taken)))
        self._cohorts, self._z = cohorts_of(study.ode, self._subjects), population.unknowns.points(_DRAWS)
        self.failing = 0.0

    @cached_property
    def _information(self) -> Information:
        return Information(self._population, self._z, _DRAWS, TIGHT)

    def each(self, subjects: int) -> int:
        """How many to simulate for each protocol and draw, in a replica of about so many."""
        return 2 ** max(round(math.log2(subjects / len(self._design) / self._z.shape[1])), 3)

    def size(self, each: int) -> int:
        return _REPLICAS * each * self._z.shape[1] * len(self._design)

    def effort(self, each: int, level: int) -> float:
        """Of one block."""
        return _WITH_SCORES * self.size(each) / len(self._design) * self._marginal.effort(self._cohorts, level)

    def matrices(self, block: int, each: int, how: Quadrature) -> tuple[Array, float]:
        """`[replica, draw, unknown, unknown]` of the whole design, and the effort that this took."""
        population, marginal, count = self._population, self._marginal, self._marginal.shared
        generator = generator_for(population.study.problem.solver.seed, Stream.EXACT, block)
        values, scales = population.unknowns.at(population.posterior.moved(self._z))
        shape, sizes = (_REPLICAS, values.shape[1], each), sizes_of(self._design)
        values = np.broadcast_to(values[:count, None, :, None], (count, *shape)).reshape(count, -1)
        total, effort = np.zeros((*shape[:2], count, count)), 0.0
        for cohort in self._cohorts:
            members = len(cohort.members)
            even = even_normals(generator, marginal.latents, each, math.prod(shape[:2]) * members)
            normals = even.reshape(-1, members, each, marginal.latents).swapaxes(1, 2).reshape(-1, marginal.latents)
            drawn, works, near = simulate(marginal, cohort, self._subjects, values, generator, normals)
            own = marginal.evaluate(drawn, np.arange(len(near)), np.repeat(values, members, 1), Need.SCORE, near, how)
            works &= np.isfinite(own.log)
            rows = np.where(works[:, None], own.score, 0).reshape(*shape, members, count)
            rows = rows * np.sqrt(sizes[cohort.members] / each)[:, None] * scales.T[:, None, None]
            rows = rows.reshape(*shape[:2], -1, count)
            total += rows.mT @ rows
            effort += _WITH_SCORES * math.prod(shape) * marginal.effort_with([cohort], float(own.nodes.mean()))
            self.failing = max(self.failing, 1 - float(works.mean()))
        return total, effort

    @cached_property
    def _first_order(self) -> tuple[float, Array]:
        """At this simulation's few draws."""
        information = self._information
        total = np.sum([own.size * information.exactly(own)[0] for own in self._design], axis=0)
        values, covariance = information.criterion.exact(total[None])
        return float(values.mean()), covariance

    def judged(self, matrices: Array, first: Appraisal) -> _Found:
        """Errors and the bias of a noisy matrix come from leaving out each of some groups of replicas."""
        groups = np.array([part.mean(axis=0) for part in np.split(matrices, math.gcd(len(matrices), 16))])
        count, criterion = len(groups), self._information.criterion
        found = [criterion.exact(own[None]) for own in (groups.mean(axis=0), *((groups.sum(0) - groups) / (count - 1)))]
        with np.errstate(all="ignore"):
            figures = np.array([[values.mean(), *np.log(covariance.diagonal()) / 2] for values, covariance in found])
            bias = (count - 1) * (figures[1:].mean(axis=0) - figures[0])
            errors = figures[1:].std(axis=0) * math.sqrt(count - 1)
            value, stretch = figures[0, 0] - bias[0], np.exp(-np.nan_to_num(bias[1:], posinf=0, neginf=0))
            if self._z.shape[1] > 1:
                # The first order was averaged over far more draws, so only the difference from it is taken from these.
                rough, spread = self._first_order
                logarithmic = self._population.study.objective.logarithmic
                value = first.value + value - rough if logarithmic else first.value * value / rough
                stretch *= np.sqrt(np.nan_to_num(first.after / spread.diagonal(), nan=1))
            return _Found(value, errors[0], found[0][1] * stretch * stretch[:, None], np.nan_to_num(errors[1:]))


def _simulated(
    simulation: _Simulation, population: Population, first: Appraisal, care: _Care
) -> tuple[_Found, int] | None:
    """And of how many subjects. None if a mere check would take long."""
    runtime, wanted = population.study.runtime, population.study.problem.solver.precision
    if care is _CHECKING:
        if simulation.effort(each := simulation.each(_GLANCE), 0) > care.effort / 8:
            return None
        # A glance settles most designs, a closer one most of the rest, and only a warning needs the fine rules.
        for block, how, more, margin in ((0, COARSE, 1, 2), (1, Quadrature(1), 2, 0)):
            found = simulation.judged(simulation.matrices(block, more * each, how)[0], first)
            with np.errstate(invalid="ignore"):
                most = np.sqrt(found.covariance.diagonal()) * np.exp(margin * found.sd_errors)
                if not (most > TOO_MUCH * np.sqrt(first.after)).any():
                    return found, simulation.size(more * each)
    each, blocks, spent, count = simulation.each(_CLOSE), list[Array](), 0.0, 2
    while True:
        numbers = range(2 + len(blocks), 2 + len(blocks) + count)
        for matrices, effort in runtime.map(lambda block: simulation.matrices(block, each, care.how), numbers):
            blocks, spent = [*blocks, matrices], spent + effort
        count = min(len(blocks), 16, int((care.effort / spent - 1) * len(blocks) / 2) * 2)
        found = simulation.judged(np.concatenate(blocks), first)
        # With few replicas the error is itself too uncertain to stop on.
        close = found.error <= wanted if wanted else found.sd_errors.max() <= care.error
        if (
            (close and len(blocks) >= (2 if care is _CHECKING else 4))
            or count <= 0
            or runtime.out_of_time
            or not math.isfinite(found.value)
        ):
            return found, len(blocks) * simulation.size(each)


def _sds(names: list[str], variances: Array) -> dict[str, float | None]:
    return {name: math.sqrt(own) if math.isfinite(own) else None for name, own in zip(names, variances, strict=True)}


def _too_much(names: list[str], found: _Found, first: Appraisal, reported: bool) -> list[Notice]:
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(np.sqrt(found.covariance.diagonal() / first.after), posinf=np.inf)
    if not (rows := [row for row in np.argsort(-ratios) if ratios[row] > TOO_MUCH]):
        return []
    shown = ", ".join(
        f"{quote(names[row])} ({f'{ratios[row]:.3g} times' if ratios[row] < np.inf else 'unbounded'})"
        for row in rows[:4]
    )
    message = f"By the exact likelihood, these sds are larger than the first order promises: {shown}. "
    message += (
        "The figures here are the exact ones, but a search or a target goes by the first order."
        if reported
        else 'Set solver.fisher to "exact" for those figures, and try the design with the task "verify".'
    )
    return [Notice(code="first_order", message=message)]


def rescored(population: Population, design: Protocols, first: Appraisal) -> Appraisal:
    """The appraisal to report, with the exact score.

    That is reported if it was asked for, or if a reading is a count or has limits. Otherwise it is only a check.
    """
    study, system = population.study, population.study.system
    marginal, asked = Marginal(system), study.problem.solver.fisher == "exact"
    if not marginal.latents and not (asked and nonlinearity(system)):
        return first
    needed = any(system.sensors.channels[channel].likelihood.uneven for own in design for channel in own.channels)
    if cause := obstacle(population, design):
        if asked:
            raise ProblemError.at("solver.fisher", f'cannot be "exact", since {cause}')
        return first
    care = _ASKED if asked else _NEEDED if needed else _CHECKING
    simulation = _Simulation(population, marginal, design)
    outcome = None if study.runtime.out_of_time and not asked else _simulated(simulation, population, first, care)
    if outcome is None:
        return first
    if simulation.failing > _MOST_FAILING:
        message = f"the model fails for {simulation.failing:.0%} of the simulated subjects; narrow the random effects"
        if asked:
            raise ProblemError.at("solver.fisher", f'cannot be "exact", since {message}')
        notice = Notice(code="failing_subjects", message=f"The first order could not be checked: {message}.")
        return first.model_copy(update={"notices": [*first.notices, notice]})
    (found, subjects), names = outcome, population.quantities.names
    bounded, after = math.isfinite(found.value + found.error), found.covariance.diagonal().copy()
    reported = bounded and care is not _CHECKING
    changes: dict[str, object] = {"notices": [*first.notices, *_too_much(names, found, first, reported)]}
    if reported:
        changes |= {"value": found.value, "standard_error": found.error, "after": after, "covariance": found.covariance}
    score = ExactScore(
        value=found.value if bounded else None,
        standard_error=found.error if bounded else 0.0,
        after=_sds(names, after),
        first_order=_sds(names, first.after),
        subjects=subjects,
        reported=reported,
    )
    return first.model_copy(update=changes | {"exact": score})
