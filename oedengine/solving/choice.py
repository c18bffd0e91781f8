"""Which method serves a problem, and why."""

from dataclasses import dataclass
from importlib import import_module

from oedengine.errors import ProblemError, quote
from oedengine.methods.base import Method
from oedengine.problem.question import MethodName
from oedengine.results import Notice
from oedengine.study import Study

# In the order in which `auto` tries them.
_METHODS: dict[MethodName, tuple[str, str]] = {
    "kalman": ("gaussian.kalman.Kalman", "the model is linear and Gaussian, so it is exact"),
    "ensemble": ("ensemble.method.Ensemble", "there is no process noise, and {kalman}"),
    "zakai": ("zakai.method.Zakai", "there is process noise, {kalman}, and the model fits on a grid"),
    "particle": ("particle.method.Particle", "there is process noise, {kalman}, and {zakai}"),
    "linearised": ("gaussian.linearised.Linearised", "{kalman}, {zakai}, and {particle}"),
}


@dataclass(frozen=True)
class Choice:
    method: type[Method]
    reason: str
    notices: list[Notice]


def method_class(name: MethodName) -> type[Method]:
    module, _, kind = _METHODS[name][0].rpartition(".")
    return getattr(import_module(f"oedengine.methods.{module}"), kind)


def _automatic(study: Study) -> tuple[MethodName, str]:
    if study.system.runs:
        if obstacle := method_class("ensemble").obstacle(study):
            raise ProblemError.at("objective.kind", f'simulations need the method "ensemble", but {obstacle}')
        return "ensemble", "the model is given by simulations"
    if study.system.prior.flat.any():
        if obstacle := method_class("linearised").obstacle(study):
            raise ProblemError.at("parameters", f'guesses need the method "linearised", but {obstacle}')
        return "linearised", "a parameter is a guess, without a prior"
    obstacles: dict[str, str] = {}
    for name, (_, reason) in _METHODS.items():
        obstacle = method_class(name).obstacle(study)
        if obstacle is None:
            reason = reason if study.system.noisy or name != "linearised" else "{kalman}, and {ensemble}"
            return name, reason.format(**obstacles)
        obstacles[name] = obstacle
    causes = "; ".join(f"for {name}, {why}" for name, why in obstacles.items())
    raise ProblemError.at("", f"no method can serve this problem: {causes}")


def choose_method(study: Study) -> Choice:
    solver, notices = study.problem.solver, []
    if solver.method == "auto":
        name, reason = _automatic(study)
        if name == "linearised" and not study.system.prior.flat.any():
            message = "No full filter serves this problem, so the model is linearised and the figures are approximate"
            notices.append(Notice(code="linearised", message=f"{message}: {reason}."))
    else:
        name, reason = solver.method, "it was asked for"
        if obstacle := method_class(name).obstacle(study):
            message = f"{quote(name)} cannot serve this problem, since {obstacle}; use {quote(_automatic(study)[0])}"
            raise ProblemError.at("solver.method", message)
    if solver.gradient == "published":
        message = "The steps follow the paper's gradient, which is biased. The value and the certificate are not."
        if method_class(name).deterministic:
            message = f"The paper's gradient is the exact one for the method {quote(name)}."
        notices.append(Notice(code="published_gradient", message=message))
    return Choice(method_class(name), reason, notices)


def fall_back(study: Study, failed: Choice, failure: str) -> Choice:
    """What to use when the method that `auto` chose cannot resolve the problem."""
    name, linearised, particle = quote(failed.method.name), method_class("linearised"), method_class("particle")
    message = f"The method {name} cannot resolve this problem, since {failure}."
    if obstacle := linearised.obstacle(study):
        raise ProblemError.at("solver.method", f'{message} Nor can "linearised", since {obstacle}')
    message += " The model is linearised instead, so the figures are approximate."
    if failed.method is not particle and not particle.obstacle(study):
        message += ' The method "particle" needs neither a grid nor a linearisation, and may do better.'
    notices = [*failed.notices, Notice(code="linearised", message=message)]
    return Choice(linearised, f"{name} could not resolve the problem: {failure}", notices)
