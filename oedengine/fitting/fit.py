"""The task `fit`: what the readings so far say of the unknowns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.estimation.cohorts import cohorts_of, past_subjects
from oedengine.estimation.coordinates import Coordinates
from oedengine.estimation.marginal import Marginal
from oedengine.estimation.maximum import FOR_DATA, maximise, spread_of
from oedengine.estimation.posterior import Draws, sample
from oedengine.estimation.surface import Surface
from oedengine.fitting import doubts, residuals
from oedengine.journal import Progress, Stage
from oedengine.methods.sampled import generator_for
from oedengine.model.ode import OdeSolver
from oedengine.model.system import System
from oedengine.problem.format import Problem
from oedengine.problem.individual import as_individual
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.rivals import GROUP, MODEL, merged
from oedengine.results import Description, Fit
from oedengine.runtime import Runtime
from oedengine.solving.context import outcome_fields
from oedengine.solving.precision import correlation_table
from oedengine.solving.scoring import Stream

# What one reading takes, in arrays and in the result.
_BYTES_A_READING = 4000


def estimable(problem: Problem, task: str) -> Problem:
    """As one model whose unknowns are all parameters or initial states."""
    if problem.simulations:
        message = f'cannot be solved at new values, so "{task}" needs equations; "filter" weighs the runs by the data'
        raise ProblemError.at("simulations", message)
    problem = merged(problem)
    whole = bool(problem.earlier) or not problem.has_one_subject
    return as_individual(problem, whole) if problem.objective.individual else problem


def analysis(surface: Surface) -> str:
    """How a study is analysed, as a phrase."""
    coordinates = surface.coordinates
    likelihood = "the marginal likelihood" if surface.marginal.latents else "the likelihood"
    if not coordinates.guesses:
        return f"the posterior's means, from {likelihood}"
    if coordinates.size > coordinates.guesses:
        return f"the maximum of {likelihood} and the priors for the guesses, and the posterior's means for the rest"
    return f"the maximum of {likelihood}"


class Fitter:
    """Making one checks the request."""

    def __init__(self, request: Request, runtime: Runtime, limits: Limits) -> None:
        if request.start is not None:
            raise ProblemError.at("start", 'is only for the task "optimise"; a fit starts from the guesses')
        self._asked, self._problem = request.problem, estimable(request.problem, "fit")
        self._system = system = System(self._problem, free=True)
        system.measures.obey(runtime)
        self._subjects = past_subjects(system)
        cohorts = cohorts_of(OdeSolver(system, runtime), self._subjects, valued=True)
        if not cohorts:
            message = 'there are no readings with values to fit; give "data" or "earlier", or --data or --earlier'
            raise ProblemError.at("data", message)
        marginal = Marginal(system)
        if not marginal.shared:
            advice = "write one as {guess: 1}, or give it a prior"
            advice += "; for one subject's own effects, set objective.individual" if marginal.latents else ""
            raise ProblemError.at("parameters", f"none is unknown, so there is nothing to fit; {advice}")
        self._surface = Surface(marginal, Coordinates(system, marginal.shared), cohorts)
        for cohort in cohorts:
            marginal.reader(cohort.ode)
        readings = sum(cohort.slots * len(cohort.members) for cohort in cohorts)
        self._memory = limits.afford(2**27 + _BYTES_A_READING * readings, "fit fewer readings")

    def describe(self) -> Description:
        system, cohorts = self._system, self._surface.cohorts
        times = np.unique(np.concatenate([own.times.ravel() for cohort in cohorts for own in cohort.series]))
        return Description(
            name=self._problem.name,
            unknowns=system.prior.names,
            states=system.states,
            channels=system.sensors.names.names,
            times=np.unique(np.minimum(times, max(cohort.ode.system.end for cohort in cohorts))).tolist(),
            time_unit=self._problem.time.unit,
            objective=None,
            of=self._surface.coordinates.names,
            method=None,
            method_reason=f"the estimates are {analysis(self._surface)}",
            memory_mib=self._memory,
            warnings=doubts.about_the_data(self._surface, self._subjects),
            controls=list(self._problem.controls),
            random_effects=list(self._problem.random_effects),
            task="fit",
        )

    def run(self, seconds: Callable[[], float]) -> Stage[Fit]:
        yield Progress("fitting")
        surface, coordinates = self._surface, self._surface.coordinates
        generator = generator_for(self._problem.solver.seed, Stream.FIT)
        tops = maximise(surface, np.zeros(1, dtype=int), FOR_DATA, generator)
        draws = sample(surface, tops, 0, FOR_DATA, generator) if len(coordinates.drawn) else None
        if not (np.isfinite(tops.best.log[0]) if draws is None else draws.effective):
            raise residuals.unexplained(surface, self._subjects)
        spread = spread_of(surface, tops, FOR_DATA)
        covariance, unbounded = (part[0] for part in spread.of(coordinates.slopes(tops.best.at)))
        values, models = coordinates.values(tops.best.at)[:, 0], dict[str, float]()
        if draws is not None:
            values, covariance, models = self._with_posterior(draws, values, covariance)
            unbounded[coordinates.drawn] = False
        sds = np.where(unbounded, np.inf, np.sqrt(covariance.diagonal()))
        np.fill_diagonal(covariance, sds**2)
        shown = [row for row, name in enumerate(coordinates.names) if not self._picks_the_model(name)]
        names, correlation = [coordinates.names[row] for row in shown], covariance[np.ix_(shown, shown)]
        runs, log_likelihood = residuals.fitted_runs(
            surface, self._subjects, tops, self._drawn_at(values, models, draws)
        )
        notices = [
            *self._system.notices,
            *doubts.about_the_data(surface, self._subjects),
            *doubts.about_the_search(surface, tops, draws),
            *doubts.about_the_estimates(surface, spread, values, sds, covariance),
            *doubts.about_the_residuals(surface, runs),
        ]
        fields = outcome_fields(self._problem, None, f"the estimates are {analysis(surface)}", notices, seconds())
        return Fit(
            estimates=dict(zip(names, values[shown].tolist(), strict=True)),
            standard_errors={
                name: sd if sd < np.inf else None for name, sd in zip(names, sds[shown].tolist(), strict=True)
            },
            correlation=correlation_table(names, correlation),
            log_likelihood=log_likelihood,
            from_priors=[coordinates.names[row] for row in coordinates.drawn if row in shown],
            models=models,
            converged=bool(tops.converged[0]) or not coordinates.guesses,
            starts=len(tops.starts.at),
            agreed=tops.agreed(0),
            runs=runs,
            **fields | {"problem": self._moved(values)},
        )

    def _picks_the_model(self, name: str) -> bool:
        return getattr(self._problem.parameters.get(name), "group", None) == GROUP and bool(self._problem.models)

    def _with_posterior(self, draws: Draws, values: Array, covariance: Array) -> tuple[Array, Array, dict[str, float]]:
        """The draws hold the guesses still, so what the guesses' own errors add comes from the curvature."""
        coordinates = self._surface.coordinates
        drawn, guessed = coordinates.drawn, coordinates.guessed
        sampled = coordinates.values(draws.at)
        values, covariance = values.copy(), covariance.copy()
        values[drawn] = sampled[drawn] @ draws.weights
        deviations, across = sampled[drawn] - values[drawn, None], covariance[np.ix_(drawn, guessed)]
        units = np.sqrt(np.maximum(covariance.diagonal()[guessed], 1e-300))
        inverse = np.linalg.pinv(covariance[np.ix_(guessed, guessed)] / units / units[:, None], hermitian=True)
        covariance[np.ix_(drawn, drawn)] = (deviations * draws.weights) @ deviations.T + across / units @ inverse @ (
            across / units
        ).T
        if not self._problem.models:
            return values, covariance, {}
        picked = sampled[coordinates.names.index(MODEL)].astype(int)
        shares = np.bincount(picked, draws.weights, len(self._problem.models))
        return values, covariance, dict(zip(self._problem.models, shares.tolist(), strict=True))

    def _drawn_at(self, values: Array, models: dict[str, float], draws: Draws | None) -> Array:
        """The values at which curves are drawn: the estimates, or among rivals those of the likeliest."""
        if not models or draws is None:
            return values
        sampled, best = self._surface.coordinates.values(draws.at), np.argmax(list(models.values()))
        row = self._surface.coordinates.names.index(MODEL)
        own = np.average(sampled, axis=1, weights=draws.weights * (sampled[row] == best))
        own[row] = best
        return own

    def _moved(self, values: Array) -> dict[str, Any]:
        document, coordinates = self._asked.document(), self._surface.coordinates
        for row in coordinates.guessed:
            document["parameters"][coordinates.names[row]]["guess"] = float(values[row])
        return document
