"""Short runs that the dashboard shows while the user types. The sandbox runs them, and they leave no job."""

import json
from typing import Any

import numpy as np

from oedengine.errors import ProblemError
from oedengine.files.documents import parse_document
from oedengine.problem.format import Problem
from oedengine.problem.request import Request
from oedengine.problem.schedules import ScheduleInput, parse_schedule
from oedengine.problem.subjects import Control
from oedengine.protocols.job import StudyJob
from oedengine.protocols.routing import job_for
from oedengine.reports.plots import comparison
from oedengine.reports.wording import precision_of
from oedengine.reports.wording.verdicts import cost_of
from oedengine.results import Change, Scored, parse_result
from oedengine.run import Run, describe
from oedengine.runtime import Runtime
from worker.settings import Settings

_TIMES, _SETTINGS, _MOST_NAMES, _MOST_GROUPS = 241, 41, 40, 6


def _finished(request: Request, baseline: ScheduleInput | None = None) -> Any:
    run = Run(request, Runtime(threads=1), baseline=baseline)
    for _ in run.steps():
        pass
    return run.result


def preview(settings: Settings, body: bytes) -> str:
    """The paths that a problem predicts for each group: over time, or else over its first control."""
    problem = Problem.model_validate(parse_document(body, "request.json"), limits=settings.limits)
    problem = problem.model_copy(update={"data": [], "earlier": [], "now": None})
    if problem.timeless:
        across, x, request = _over_a_control(problem)
    else:
        across = f"Time ({problem.time.unit})" if problem.time.unit else "Time"
        x = np.linspace(problem.time.start, problem.time.end, min(_TIMES, settings.limits.max_times)).tolist()
        request = Request(problem, "predict", times=x)
    describe(request, settings.limits)
    result = _finished(request)
    groups = result.protocols or [result.values]
    if problem.timeless:
        groups = [{name: [own[name][0] for own in groups] for name in result.values}]
    # The sensors come last, and matter most.
    names = list(result.values)[-_MOST_NAMES:]
    paths = {name: [own[name] for own in groups[:_MOST_GROUPS]] for name in names}
    return json.dumps({"across": across, "x": x, "groups": list(problem.all_groups), "paths": paths})


def _over_a_control(problem: Problem) -> tuple[str, list[float], Request]:
    for name, control in problem.controls.items():
        if isinstance(control, Control) and (control.values or control.min is not None):
            x = sorted(control.values or np.linspace(control.min or 0, control.max or 0, _SETTINGS).tolist())
            group = next(iter(problem.all_groups))
            protocols = [{"group": group, "controls": {name: value}, "readings": []} for value in x]
            return name, x, Request(problem, "predict", parse_schedule({"protocols": protocols}))
    raise ProblemError.at("", "there is no time, and no control with a range, to draw it over")


def change(settings: Settings, body: bytes, stored: bytes, result: bytes) -> str:
    """What a job's design gains or loses by a change. The body holds the `original` and the `changed` design."""
    sent, before = parse_document(body, "request.json"), parse_result(result)
    if not isinstance(before, Scored):
        raise ProblemError.at("", "only a job that optimises or scores has a design to change")
    keys = {"task": "evaluate", "start": None, "schedule": sent.get("changed") or "uniform"}
    request = Request.from_document(json.loads(stored) | keys, settings.limits)
    describe(request, settings.limits)
    original = parse_schedule(sent.get("original"))
    job = None if request.problem.models else job_for(request, Runtime(threads=1), settings.limits, original)
    found = job.at_a_glance() if isinstance(job, StudyJob) else _in_full(request, original, before)
    return comparison.change(before, found)


def _in_full(request: Request, original: ScheduleInput, before: Scored) -> Change:
    after, compared = _finished(request), _finished(request, original)
    return Change(
        **compared.model_dump(include={"advantage", "standard_error", "efficiency"}),
        costs=(cost_of(before), cost_of(after)),
        precisions=(precision_of(before), after.precision),
        warnings=after.warnings,
    )
