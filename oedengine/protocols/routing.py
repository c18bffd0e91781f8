"""Which requests are whole studies, and so leave the stages that serve one subject under fixed conditions."""

from oedengine.errors import ProblemError
from oedengine.model.system import System
from oedengine.problem.format import Problem
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.schedules import Protocols
from oedengine.protocols.predicting import Predictor
from oedengine.runtime import Runtime


def study_key(request: Request) -> str | None:
    """The first key that makes this more than one subject under fixed conditions."""
    problem = request.problem
    uses = {key: getattr(problem, key) for key in ("random_effects", "earlier", "groups", "resources", "constraints")}
    uses |= {"total_budget": problem.total_budget, "time": problem.timeless}
    uses["controls"] = any(not isinstance(control, float) for control in problem.controls.values())
    uses["budget"] = not isinstance(getattr(problem.budget, "reach", 0.0), float)
    uses["sensors"] = any(sensor.timing_sd for sensor in problem.sensors.values()) or _modelled_noise(problem)
    for path, design in (("schedule", request.schedule), ("start", request.start)):
        uses[path] = isinstance(design, Protocols) or getattr(design, "controls", None) is not None
    return next((key for key, used in uses.items() if used), None)


def _modelled_noise(problem: Problem) -> bool:
    entries = (entry for sensor in problem.sensors.values() for _, entry in sensor.noise)
    return any(isinstance(entry, str) for entry in entries) and System(problem).sensors.modelled_noise


def job_for(request: Request, runtime: Runtime, limits: Limits) -> Predictor | None:
    if request.task == "predict":
        return Predictor(request, runtime, limits)
    if key := study_key(request):
        raise ProblemError.at(key, 'describes a whole study, which only the task "predict" serves')
    return None
