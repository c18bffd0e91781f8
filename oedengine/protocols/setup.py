"""A whole study, ready to be scored and searched."""

from copy import copy
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.designs.candidates import tidied
from oedengine.designs.kinks import FAR, NEAR, Kink, barred_spans, find_kinks
from oedengine.designs.time_scales import time_scales
from oedengine.errors import ProblemError
from oedengine.model.controls import Controls
from oedengine.model.effects import checked
from oedengine.problem.format import Problem
from oedengine.problem.sections import Guess
from oedengine.protocols.allowances import Allowance
from oedengine.protocols.choice import choose, fisher_obstacle, ordinary_runs
from oedengine.protocols.constraints import Constraints
from oedengine.protocols.fisher_scorer import SEARCH_TOLERANCE, FisherScorer
from oedengine.protocols.information import Information, Population
from oedengine.protocols.method_scorer import MethodScorer
from oedengine.protocols.protocol import Protocol, Protocols
from oedengine.protocols.quantities import Quantities
from oedengine.protocols.scorer import DesignScorer
from oedengine.protocols.settings import Settings, pin_past
from oedengine.protocols.space import Space
from oedengine.protocols.stacking import stacked
from oedengine.protocols.timing import Timing
from oedengine.runtime import Runtime
from oedengine.solving.choice import method_class
from oedengine.study import Study

# What a search averages over, as draws of the priors and values of the covariates: from each start, and at the end.
_ROUGH, _CLOSE = (16, 6), (128, 16)
# Outcomes of the timing that a search averages over: with Fisher matrices, and with another method.
_OUTCOMES = (32, 8)
# A Fisher scorer's arrays for one protocol on the lattice, in copies.
_COPIES = 12


class Setup:
    def __init__(self, problem: Problem, runtime: Runtime) -> None:
        self.study = study = Study(problem, runtime, free=True)
        self.controls = [Controls(problem, group) for group in problem.all_groups.values()]
        self.notices = [notice for controls in self.controls for notice in pin_past(study, controls)]
        self.quantities = Quantities(study)
        self.choice, self.adds = choose(study, self.controls)
        self.clearance = NEAR
        """A search keeps clear of where each kink would lie if its guess were out by this share."""

    @cached_property
    def kinks(self) -> list[Kink]:
        return find_kinks(self.study)

    @cached_property
    def wary(self) -> "Setup":
        """With a search that keeps further from the kinks."""
        other = copy(self)
        other.clearance = FAR
        for stale in ("searched_space", "scorers"):
            vars(other).pop(stale, None)
        return other

    @cached_property
    def scorers(self) -> tuple[DesignScorer | None, DesignScorer]:
        """For a search: the guide, and the scorer that has the last word."""
        return self.guide(self.searched_space), self.scorer(self.searched_space)

    def with_guess(self, name: str, factor: float) -> "Setup":
        """With that guess multiplied. The settings that the constraints allow stay, as they are chosen beforehand."""
        problem, old = self.study.problem, self.study.problem.parameters[name]
        assert isinstance(old, Guess)
        assert isinstance(old.guess, float)
        parameters = problem.parameters | {name: old.model_copy(update={"guess": old.guess * factor})}
        other = Setup(problem.model_copy(update={"parameters": parameters}), self.study.runtime)
        other._settings, other.clearance = self._settings, self.clearance
        return other

    def check(self) -> None:
        """Raise a ProblemError for a target without a meaning, or random effects without a covariance."""
        system = self.study.system
        if self.quantities.goals or system.effects.variables:
            covariance, runs = system.effects.covariance(system.scope, system.variables), ordinary_runs(self.controls)
            sources = system.sources(system.prior.medians[:, None], np.transpose(runs))
            checked(covariance, system.start, system.initial_under(system.start, sources))

    def survey(self, space: Space) -> None:
        """Raise a ProblemError if a reading has no value or no noise at a time when it may be taken.

        Where controls are chosen, a search keeps away from settings that have no value, so only noise is refused.
        """
        information = Information(self.population, self.population.unknowns.points(1), 1, SEARCH_TOLERANCE)
        for group, settings in enumerate(ordinary_runs(self.controls)):
            channels, places = np.nonzero(space.open[group])
            kept = slice(None, None, 1 + len(places) // 16 if self.study.system.noisy else 1)
            try:
                information.respond_to_all(settings[:, None, None], channels[kept], space.lattice[places[kept]])
            except ProblemError as error:
                if not self.controls[group].chosen.any() or error.errors[0].path.endswith(".noise"):
                    raise

    @cached_property
    def population(self) -> Population:
        return Population(self.study, self.quantities, self.controls, lambda: self.searched_space.lattice)

    @cached_property
    def _settings(self) -> list[Settings]:
        problem = self.study.problem
        posterior = self.population.posterior if problem.constraints and (problem.earlier or problem.data) else None
        return [
            Settings(controls, Constraints(self.study, controls, posterior), name if problem.groups else None)
            for name, controls in zip(problem.all_groups, self.controls, strict=True)
        ]

    def _space(self, fast: Array, barred: Array) -> Space:
        allowances = [Allowance(self.study, name, fast, barred) for name in self.study.problem.all_groups]
        return Space(self.study, allowances, self._settings)

    @cached_property
    def space(self) -> Space:
        """On the problem's own times."""
        return self._space(NOTHING, NOTHING)

    @cached_property
    def searched_space(self) -> Space:
        """With times that follow the model's fast phases, and clear of kinks whose place is a guess."""
        study = self.study
        if study.problem.time.at:
            return self.space
        return self._space(tidied(study, time_scales(study).times), barred_spans(study, self.kinks, self.clearance))

    def memory(self) -> float:
        """Roughly the most bytes that a search needs."""
        study, system = self.study, self.study.system
        if not self.adds:
            runs = ordinary_runs(self.controls)
            protocols = int(self.space.protocols.max()) if any(own.chosen.any() for own in self.controls) else 1
            return 2 * protocols * self.choice.method.memory(stacked(study, runs))
        slots, unknowns = len(system.sensors.row_channel) * min(study.problem.time.size, 10**4), len(system.prior.names)
        columns = (1 + unknowns) * (1 + len(system.effects.variables)) + system.noisy * slots
        drawn = _CLOSE[0] if self.population.unknowns.drawn else 1
        return 8.0 * (_COPIES * slots + len(system.variables) * study.problem.time.size) * columns * drawn

    def usual(self, space: Space) -> Protocols:
        """A design with each group's budget spread over a few times, which shows what resolution a search needs."""
        design = []
        for group, settings in enumerate(ordinary_runs(self.controls)):
            channels, places = np.nonzero(space.open[group] | space.allowances[group].candidates.permanent[:, None])
            kept = np.unique(np.linspace(0, len(places) - 1, 12).astype(int))
            size = float(np.nan_to_num(space.least[group], nan=8))
            budget = np.nan_to_num(min(space.budgets[group], space.total / size), nan=8 * space.cheapest(group))
            count = float(
                budget / max(space.allowances[group].candidates.prices[channels[kept], 0].sum(), 1e-3 * budget)
            )
            readings = ((int(channels[place]), float(space.lattice[places[place]]), count) for place in kept)
            design.append(Protocol(group, size, settings).reading(readings))
        return design

    def scorer(self, space: Space, usual: Protocols | None = None) -> DesignScorer:
        """The one that has the last word, in a search and in what is reported."""
        timed = bool(Timing(self.study))
        if self.adds:
            draws, nodes = _ROUGH if timed or self.study.system.noisy else _CLOSE
            return FisherScorer(self.population, space.lattice, draws, nodes, _OUTCOMES[0] if timed else 1)
        kind, outcomes = self.choice.method, _OUTCOMES[1] if timed else 1
        return MethodScorer(self.study, self.quantities, space.lattice, kind, usual or self.usual(space), outcomes)

    def guide(self, space: Space) -> DesignScorer | None:
        """A cheaper scorer that finds where that one should start; None if it needs none, or there is none."""
        study, kind = self.study, self.choice.method
        timed, linearised = bool(Timing(study)), method_class("linearised")
        if self.adds:
            averages = self.population.unknowns.drawn or any(controls.laws for controls in self.controls)
            return FisherScorer(self.population, space.lattice, *_ROUGH) if timed or averages else None
        if kind.deterministic:
            return MethodScorer(study, self.quantities, space.lattice, kind, self.usual(space)) if timed else None
        if not fisher_obstacle(study) and not study.system.noisy:
            return FisherScorer(self.population, space.lattice, *_ROUGH)
        if study.problem.earlier or linearised.obstacle(stacked(study, ordinary_runs(self.controls))):
            return None
        return MethodScorer(study, self.quantities, space.lattice, linearised, self.usual(space))
