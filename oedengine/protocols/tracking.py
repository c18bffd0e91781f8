"""`simulate` and `filter` for one subject whose controls are set."""

from oedengine.errors import ProblemError
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.schedules import Reading, Readings
from oedengine.protocols.given import design_from
from oedengine.protocols.setup import Setup
from oedengine.protocols.stacking import one_subject
from oedengine.runtime import Runtime


def for_one_subject(request: Request, limits: Limits) -> Request:
    """The same request under fixed conditions, or a ProblemError that says what cannot be followed."""
    problem, task = request.problem, request.task
    obstacles = {
        "groups": not problem.has_one_subject,
        "random_effects": problem.random_effects,
        "earlier": problem.earlier,
    }
    for key in [key for key, holds in obstacles.items() if holds][:1]:
        advice = 'write each random effect as a parameter with a normal prior, or use "predict"'
        message = f'the task "{task}" follows a single subject; leave this out, and {advice}'
        raise ProblemError.at(key, message)
    if task == "simulate" and any(sensor.timing_sd for sensor in problem.sensors.values()):
        raise ProblemError.at("sensors", 'the task "simulate" reads at the times given; leave timing_sd out')
    setup = Setup(problem, Runtime())
    settings, schedule = setup.controls[0].default, None
    if task == "simulate":
        design = design_from(setup.space, request.schedule, "schedule", limits)[0]
        if len(design) > 1 or design[0].size > 1:
            raise ProblemError.at("schedule", 'the task "simulate" follows a single subject, so give it one')
        names, settings = setup.study.system.sensors.names.names, design[0].settings
        schedule = Readings(readings=[Reading(time=t, sensor=names[c], count=n) for c, t, n in design[0].readings])
    own = one_subject(setup.study, settings)
    sensors = {name: sensor.model_copy(update={"cost": sensor.cost or 1.0}) for name, sensor in own.sensors.items()}
    own = own.model_copy(update={"sensors": sensors})
    return Request(own, task, schedule, request.start)
