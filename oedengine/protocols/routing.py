"""Which requests are whole studies, and so leave the stages that serve one subject under fixed conditions."""

from typing import TYPE_CHECKING

from oedengine.model.system import System
from oedengine.problem.format import Problem
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.schedules import Protocols, ScheduleInput
from oedengine.problem.sections import Guess
from oedengine.runtime import Runtime

if TYPE_CHECKING:
    from oedengine.protocols.job import StudyJob
    from oedengine.protocols.predicting import Predictor
    from oedengine.protocols.rivals import RivalPredictor


def is_whole_study(request: Request, baseline: ScheduleInput | None = None) -> bool:
    """Whether it is more than one subject under fixed conditions."""
    problem = request.problem
    keys = ("earlier", "groups", "resources", "constraints", "total_budget", "timeless")
    return (
        any(getattr(problem, key) for key in keys)
        or any(isinstance(own, Guess) and own.adds_precision for own in problem.parameters.values())
        or bool(problem.random_effects and not problem.objective.individual)
        or any(not isinstance(control, float) for control in problem.controls.values())
        or not isinstance(getattr(problem.budget, "reach", 0.0), float)
        or any(sensor.timing_sd for sensor in problem.sensors.values())
        or any(_sets_conditions(problem, design) for design in (request.schedule, request.start, baseline))
        or (_modelled_noise(problem) and not problem.objective.individual)
    )


def _sets_conditions(problem: Problem, design: ScheduleInput | None) -> bool:
    settings = getattr(design, "controls", None) or {}
    return isinstance(design, Protocols) or any(problem.controls.get(name) != settings[name] for name in settings)


def _modelled_noise(problem: Problem) -> bool:
    """Whether normal noise has unknowns, and is to be linearised. Only whole studies follow `solver.fisher`."""
    guessed = any(isinstance(parameter, Guess) for parameter in problem.parameters.values())
    if not (guessed or problem.solver.method == "linearised"):
        return False
    if not all(sensor.noise.plain for sensor in problem.sensors.values()):
        return False
    entries = (entry for sensor in problem.sensors.values() for _, entry in sensor.noise)
    return any(isinstance(entry, str) for entry in entries) and System(problem).sensors.modelled_noise


def job_for(
    request: Request, runtime: Runtime, limits: Limits, baseline: ScheduleInput | None = None
) -> "Predictor | RivalPredictor | StudyJob | None":
    """None if the stages for one subject serve, once `under_fixed_conditions` has been applied."""
    if request.task == "predict":
        from oedengine.protocols.predicting import Predictor
        from oedengine.protocols.rivals import RivalPredictor

        return (RivalPredictor if request.problem.models else Predictor)(request, runtime, limits)
    if request.task not in ("optimise", "evaluate") or not is_whole_study(request, baseline):
        return None
    from oedengine.protocols.job import StudyJob

    return StudyJob(request, runtime, limits, baseline)


def under_fixed_conditions(request: Request, limits: Limits) -> Request:
    if request.task not in ("simulate", "filter") or not is_whole_study(request):
        return request
    from oedengine.protocols.tracking import for_one_subject

    return for_one_subject(request, limits)
