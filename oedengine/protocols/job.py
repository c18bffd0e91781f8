"""The tasks `optimise` and `evaluate`, and comparisons, for a whole study."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.designs.kinks import point_guesses
from oedengine.designs.time_scales import side_of
from oedengine.errors import ProblemError
from oedengine.journal import Journal, Progress, Stage, Stored
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.schedules import ScheduleInput
from oedengine.protocols import evidence, exact
from oedengine.protocols.enrolling import is_whole
from oedengine.protocols.given import design_from
from oedengine.protocols.protocol import Protocols, sizes_of, unpacked
from oedengine.protocols.reaching import Reaching
from oedengine.protocols.robustness import beside_kinks, clearance, robustness
from oedengine.protocols.scorer import Appraisal, DesignScorer
from oedengine.protocols.searching import EFFORT, Found, Search
from oedengine.protocols.setup import Setup
from oedengine.protocols.space import Space
from oedengine.results import (
    Burst,
    Certificate,
    Change,
    Comparison,
    Description,
    Evaluation,
    Notice,
    Optimisation,
    Plan,
    PlannedProtocol,
    PlannedReading,
)
from oedengine.runtime import Runtime, Tally
from oedengine.solving.context import Context
from oedengine.solving.precision import precision_of
from oedengine.solving.robustness import fragility_notices

# Each amount that `reach` tries gets this share of the effort, and starts from the last one's design too.
_REACH_SHARE = 0.25


class _Answer(NamedTuple):
    setup: Setup
    space: Space
    found: Found
    appraisal: Appraisal
    reached: bool | None
    notices: list[Notice]


class StudyJob:
    """Making one checks the request. With a `baseline`, it compares the request's schedule with that."""

    def __init__(
        self, request: Request, runtime: Runtime, limits: Limits, baseline: ScheduleInput | None = None
    ) -> None:
        self._request, self._baseline, self._limits = request, baseline, limits
        self._setup = setup = Setup(request.problem, runtime)
        self._study = setup.study
        self._memory = limits.afford(setup.memory(), "use fewer times, channels, protocols or atoms")
        setup.check()
        if request.task == "optimise":
            _refuse_schedule_settings(request)
            setup.space.check()
        elif request.start is not None:
            raise ProblemError.at("start", 'is only for the task "optimise"; give "schedule" instead')
        self._given = {
            path: design_from(setup.space, given, path, limits)
            for path, given in (("schedule", request.schedule), ("start", request.start), ("baseline", baseline))
            if given is not None or (path, request.task) == ("schedule", "evaluate")
        }

    def describe(self) -> Description:
        study, choice = self._study, self._setup.choice
        system, notices = study.system, [*study.system.notices, *choice.notices, *self._setup.notices]
        design = self._given["schedule"][0] if self._request.task == "evaluate" else []
        exactly = self._setup.adds and not exact.obstacle(self._setup.population, design)
        return Description(
            name=study.problem.name,
            unknowns=[name for name in system.prior.names if name],
            states=system.states,
            channels=system.sensors.names.names,
            times=self._shown_times.tolist(),
            time_unit=study.problem.time.unit,
            objective=study.objective.kind,
            of=study.objective.names,
            method=choice.method.name,
            method_reason=choice.reason,
            memory_mib=self._memory,
            warnings=_as_scored(notices, exactly),
            controls=list(study.problem.controls),
            random_effects=list(study.problem.random_effects),
            groups=list(study.problem.groups),
        )

    @property
    def _shown_times(self) -> Array:
        return self._setup.space.allowances[0].candidates.times

    def run(self, journal: Journal, seconds: Callable[[], float]) -> Stage[Any]:
        context = Context(self._request, self._study, journal, self._setup.choice, seconds)
        if self._request.task == "optimise":
            return (yield from self._optimise(context))
        design, notices = self._given["schedule"]
        scorer = self._scorer_for(design, *(own for own, _ in self._given.values()))
        appraisal = yield from self._bounded(context, scorer, design, "schedule")
        final = yield from self._rescored(context, design, appraisal, "final")
        if self._baseline is not None:
            found = yield from self._comparison(context, scorer, design, (appraisal, final), "baseline")
            warnings = _outcome(context, final, [*notices, *final.notices, *found.warnings])["warnings"]
            return found.model_copy(update={"warnings": warnings})
        fields, more = evidence.scored_fields(self._setup.space, scorer, design, final)
        return Evaluation(**fields, **_outcome(context, final, [*self._setup.notices, *notices, *more]))

    def at_a_glance(self) -> Change:
        """The request's schedule beside the baseline, without the exact likelihood and the bands, which take long."""
        (design, notices), baseline = self._given["schedule"], self._given["baseline"][0]
        scorer, space = self._scorer_for(design, baseline), self._setup.space
        was, now, own = scorer.appraise(baseline), scorer.appraise(design), scorer.quantities
        if not math.isfinite(now.value):
            raise evidence.unbounded(scorer, now, "schedule", searched=False)
        before, after = (precision_of(own.names, own.function, own.estimates, a.before, a.after) for a in (was, now))
        return Change(
            advantage=self._study.objective.sense * (now.value - was.value),
            standard_error=math.hypot(was.standard_error, now.standard_error),
            efficiency=evidence.efficiency(scorer, design, baseline),
            costs=(space.spent(baseline), space.spent(design)),
            precisions=(before, after),
            warnings=[*notices, *now.notices],
        )

    def _rescored(self, context: Context, design: Protocols, first: Appraisal, key: str) -> Stage[Appraisal]:
        """By the exact likelihood, where the first order in the subjects' own effects may mislead."""
        if not (self._setup.adds and self._study.problem.is_population):
            return first
        rescore = partial(exact.rescored, self._setup.population, design, first)
        return (yield from context.stage("simulating subjects", f"{key} exact", Appraisal, rescore))

    def _scorer_for(self, usual: Protocols, *others: Protocols) -> DesignScorer:
        """On a lattice that holds these designs' times."""
        taken = np.concatenate([[self._study.system.end], *(own.times for one in (usual, *others) for own in one)])
        return self._setup.scorer(
            self._setup.space.on(merge_times(np.empty(0), taken, self._study.system.slack)), usual
        )

    def _bounded(self, context: Context, scorer: DesignScorer, design: Protocols, path: str) -> Stage[Appraisal]:
        appraisal = yield from context.stage("scoring", f"{path} score", Appraisal, lambda: scorer.appraise(design))
        if not math.isfinite(appraisal.value):
            raise evidence.unbounded(scorer, appraisal, path, searched=False)
        return appraisal

    def _comparison(
        self, context: Context, scorer: DesignScorer, design: Protocols, scores: tuple[Appraisal, Appraisal], path: str
    ) -> Stage[Comparison]:
        """`scores` are the design's, to first order and as reported. Both sides are judged in the same way."""
        (baseline, notices), space, ours = self._given[path], self._setup.space, scores[0]
        theirs = yield from self._bounded(context, scorer, baseline, path)
        if _is_exact(scores[1]) and is_whole(baseline):
            final = yield from self._rescored(context, baseline, theirs, path)
            ours, theirs = (scores[1], final) if _is_exact(final) else (ours, theirs)
        efficiency = yield from context.stage(
            "comparing", "efficiency", float | None, lambda: evidence.efficiency(scorer, design, baseline)
        )
        notices = [*notices, *theirs.notices]
        if not math.isclose(*(costs := (space.spent(design), space.spent(baseline))), rel_tol=1e-6):
            message = f"The two do not cost the same: {costs[0]:g} against {costs[1]:g} for the baseline."
            notices.append(Notice(code="unequal_cost", message=message))
        return Comparison(
            value=ours.value,
            baseline=theirs.value,
            advantage=self._study.objective.sense * (ours.value - theirs.value),
            standard_error=math.hypot(ours.standard_error, theirs.standard_error),
            efficiency=efficiency,
            warnings=notices,
        )

    def _first_search(self, setup: Setup, amount: float | None) -> Search:
        guide, scorer = setup.scorers
        effort = EFFORT * (1 if amount is None else _REACH_SHARE) * (0.5 if guide else 1)
        terms = {"amount": amount, "wary": setup is not self._setup}
        return Search(setup.searched_space.at(amount), guide or scorer, effort, terms)

    def compute(self, terms: dict[str, Any], index: int) -> Tally:
        """One start of another process's search."""
        parent = unpacked(np.array(terms["parent"])) if terms["parent"] else None
        search = self._first_search(self._setup.wary if terms.get("wary") else self._setup, terms["amount"])
        return search.climb(terms["first"] + index, parent, bool(parent))

    def _record(self, context: Context, scorer: DesignScorer, design: Protocols, gain: float) -> Progress:
        value = scorer.value_of(float(scorer.assess_sizes(design, sizes_of(design)[None])[0, 0]))
        if not math.isfinite(value):
            return Progress("optimising")
        weights = evidence.shares(self._setup.space, design, self._shown_times)
        return context.record(value, None if scorer.sampled else 0.0, gain, weights)

    def _best(
        self, context: Context, setup: Setup, amount: float | None, given: Protocols | None
    ) -> Stage[tuple[Found, Appraisal]]:
        (guide, scorer), space, key = setup.scorers, setup.searched_space.at(amount), f"{amount}"
        key += "" if setup is self._setup else " wary"
        record = partial(self._record, context, guide or scorer)
        found = yield from self._first_search(setup, amount).run(context, key, given, record)
        if guide:
            if scorer.sampled:
                times = np.concatenate([own.times for own in found.design])
                space = space.on(merge_times(np.unique(times), space.lattice, self._study.system.slack))
                scorer = setup.scorer(space, found.design)
            effort = EFFORT * (1 if amount is None else _REACH_SHARE)
            last = yield from Search(space, scorer, effort, {}).refine(
                context, key, found.design, partial(self._record, context, scorer)
            )
            found = Found(last.design, last.merit, found.starts, found.agreed)
        design = found.design
        return found, (yield from context.stage("scoring", f"{key} score", Appraisal, lambda: scorer.appraise(design)))

    def _search(self, context: Context, setup: Setup, given: Protocols | None) -> Stage[_Answer]:
        space = setup.searched_space
        if not self._study.problem.reaches:
            return _Answer(setup, space, *(yield from self._best(context, setup, None, given)), None, [])
        reaching = Reaching(space, setup.quantities)
        attempt = yield from reaching.run(lambda amount, last: self._best(context, setup, amount, last or given))
        space, reached = space.at(attempt.amount), attempt.short <= 0
        return _Answer(setup, space, attempt.found, attempt.appraisal, reached, reaching.notices(attempt))

    def _further_from_kinks(self, context: Context, first: _Answer) -> Stage[_Answer]:
        """Search again, clear of where a guess that is 10% out would put each kink, if that is better at worst."""
        setup, design = first.setup, first.found.design
        if self._study.problem.time.at or self._study.runtime.out_of_time or not beside_kinks(setup, design):
            return first
        try:
            found, appraisal = yield from self._best(context, setup.wary, first.space.amount, design)
            if not math.isfinite(appraisal.value) or beside_kinks(setup, found.design):
                return first
            better, notices = yield from clearance(context, setup, first.space, design, found.design)
            safer = (yield from self._search(context, setup.wary, design)) if better else first
        except ProblemError:
            # The windows may leave no time that is clear of the kinks.
            return first
        return safer._replace(notices=[*safer.notices, *notices]) if better else first

    def _optimise(self, context: Context) -> Stage[Optimisation]:
        setup, runtime = self._setup, self._study.runtime
        given = next((self._given[path][0] for path in ("start", "schedule") if path in self._given), None)
        if setup.adds:
            setup.survey(setup.searched_space)
        answer = yield from self._search(context, setup, given)
        if math.isfinite(answer.appraisal.value):
            answer = yield from self._further_from_kinks(context, answer)
        setup, space, found, appraisal, reached, notices = answer
        design, scorer, notices = found.design, setup.scorers[1], [*setup.notices, *notices]
        if not math.isfinite(appraisal.value):
            raise evidence.unbounded(scorer, appraisal, "budget", searched=True)
        if scorer.sampled:
            times = np.concatenate(
                [own.times for one in (design, *(own for own, _ in self._given.values())) for own in one]
            )
            space = space.on(merge_times(np.unique(times), space.lattice, self._study.system.slack))
            scorer = setup.scorer(space, design)
        windows, rough = yield from context.stage(
            "planning", "windows", tuple[list[Stored], list[Notice]], lambda: evidence.windows(space, scorer, design)
        )
        comparison, final = None, (yield from self._rescored(context, design, appraisal, "final"))
        if "schedule" in self._given:
            try:
                comparison = yield from self._comparison(context, scorer, design, (appraisal, final), "schedule")
            except ProblemError as error:
                message = f"Your design could not be compared with the plan: {error.errors[0].message}."
                notices.append(Notice(code="not_compared", message=message))
        uniform, multiple = yield from context.stage(
            "scoring",
            "uniform",
            tuple[float | None, float | None],
            lambda: self._against_uniform(space, scorer, design),
        )
        gap = yield from context.stage("scoring", "gap", float | None, lambda: scorer.gap(space, design))
        kept = yield from robustness(context, setup, space, design, "robustness", point_guesses(self._study))
        fields, more = evidence.scored_fields(space, scorer, design, final)
        more += scorer.caveats(design)
        more += fragility_notices(context, kept, np.concatenate([own.times for own in design]), "plan")
        notices += [*more, *rough, *(comparison.warnings if comparison else []), *_stop_notices(runtime)]
        notices += [] if reached is not None else evidence.unspent(space, design)
        stop = runtime.out_of_time or "converged"
        schedule, barred = fields["schedule"], space.allowances[0].candidates.barred
        return Optimisation(
            optimiser="exchange",
            uniform=None if _is_exact(final) else uniform,
            budget_multiple=multiple,
            support=[
                Burst(sensor=name, time=time, share=share, site=fields["sites"].get(name))
                for place, time in enumerate(schedule.times)
                for name, row in zip(schedule.channels, schedule.weights, strict=True)
                if (share := row[place])
            ],
            certificate=Certificate.model_validate(
                {"gap": gap or 0, "relative_gap": (gap or 0) / self._study.objective.scale(appraisal.value)}
                | {"global": gap is not None, "excluded": barred.tolist()}
                | {"starts": found.starts, "agreed": found.agreed}
            ),
            converged=stop == "converged",
            stop_reason=stop,
            iterations=max(context.history.count - 1, 0),
            history=context.history.steps,
            plan=_plan(space, design, windows, fields),
            reached=reached,
            robustness=kept,
            comparison=comparison,
            **fields,
            **_outcome(context, final, notices),
        )

    def _against_uniform(
        self, space: Space, scorer: DesignScorer, design: Protocols
    ) -> tuple[float | None, float | None]:
        """The value of the uniform schedule at the controls' values, and the plan's efficiency over it."""
        if self._study.problem.timeless or self._study.runtime.out_of_time or space.total < math.inf:
            return None, None
        try:
            even = design_from(self._setup.space.at(space.amount), "uniform", "uniform", self._limits)[0]
            value = scorer.appraise(even).value
            return (value, evidence.efficiency(scorer, design, even)) if math.isfinite(value) else (None, None)
        except ProblemError:
            # The model need not hold at the controls' own values, which the plan does not use.
            return None, None


def _is_exact(appraisal: Appraisal) -> bool:
    return bool(appraisal.exact and appraisal.exact.reported)


def _as_scored(notices: list[Notice], exactly: bool) -> list[Notice]:
    """A doubt about the first order's weights does not apply to an exact score."""
    return [own for own in notices if own.code != "typical_weights" or not exactly]


def _outcome(context: Context, appraisal: Appraisal, notices: list[Notice]) -> dict[str, Any]:
    fields = context.outcome(notices)
    return fields | {"warnings": _as_scored(fields["warnings"], _is_exact(appraisal))}


def _plan(space: Space, design: Protocols, windows: list[Array], fields: dict[str, Any]) -> Plan:
    channels, protocols = space.study.system.sensors.channels, []
    for own, scored, spans in zip(design, fields["protocols"], windows, strict=True):
        readings = [
            PlannedReading(
                time=time,
                sensor=channels[c].name,
                count=round(count),
                window=span,
                site=channels[c].site,
                side=side_of(space.study, c, time),
            )
            for (c, time, count), span in zip(own.readings, spans.tolist(), strict=True)
        ]
        protocols.append(
            PlannedProtocol(group=scored.group, size=scored.size, controls=scored.controls, readings=readings)
        )
    pooled = [
        reading.model_copy(update={"protocol": index if len(protocols) > 1 else None})
        for index, protocol in enumerate(protocols)
        for reading in protocol.readings
    ]
    same = {key: fields[key] for key in ("value", "standard_error", "discretisation_error", "precision", "total_cost")}
    return Plan(readings=pooled, protocols=protocols, cost=fields["budget"], **same)


def _refuse_schedule_settings(request: Request) -> None:
    """A study is searched in whole readings from the start."""
    problem, solver = request.problem, request.problem.solver
    if problem.plan_settings is None:
        raise ProblemError.at(
            "plan", "cannot be false in a whole study, which is searched in whole readings; leave it out"
        )
    given = {"optimiser": solver.optimiser, "step": solver.step, "gradient": solver.gradient == "published"}
    for key in [key for key, value in given.items() if value][:1]:
        message = (
            "steers the search for one subject's schedule; a whole study is searched by exchanges, so leave it out"
        )
        raise ProblemError.at(f"solver.{key}", message)


def _stop_notices(runtime: Runtime) -> list[Notice]:
    if not (reason := runtime.out_of_time):
        return []
    cause = "reached its time limit" if reason == "time_limit" else "was interrupted"
    return [Notice(code=reason, message=f"The run {cause}. This is the best design found so far.")]
