"""Which method serves a problem, and why."""

from importlib import import_module

from oedengine.errors import ProblemError, quote
from oedengine.methods.base import Method
from oedengine.model.system import Model
from oedengine.problem.parts import MethodName

# In the order in which `auto` tries them.
_METHODS: dict[MethodName, tuple[str, str]] = {
    "kalman": ("gaussian.kalman.Kalman", "the model is linear and Gaussian, so it is exact"),
    "ensemble": ("ensemble.method.Ensemble", "there is no process noise, and {kalman}"),
    "zakai": ("zakai.method.Zakai", "there is process noise, {kalman}, and the model fits on a grid"),
    "particle": ("particle.method.Particle", "there is process noise, {kalman}, and {zakai}"),
    "linearised": ("gaussian.linearised.Linearised", "{kalman}, {zakai}, and {particle}"),
}


def method_class(name: MethodName) -> type[Method]:
    module, _, kind = _METHODS[name][0].rpartition(".")
    return getattr(import_module(f"oedengine.methods.{module}"), kind)


def _automatic(model: Model) -> tuple[MethodName, str]:
    if model.runs:
        return "ensemble", "the model is given by simulations"
    if model.prior.flat.any():
        name: MethodName = "linearised"
        if obstacle := method_class(name).obstacle(model):
            raise ProblemError.at("parameters", f'guesses need the method "linearised", but {obstacle}')
        return name, "a parameter is a guess, without a prior"
    obstacles: dict[str, str] = {}
    for name, (_, reason) in _METHODS.items():
        obstacle = method_class(name).obstacle(model)
        if obstacle is None:
            return name, reason.format(**obstacles)
        obstacles[name] = obstacle
    raise ProblemError.at(
        "",
        "no method can serve this problem: " + "; ".join(f"for {name}, {why}" for name, why in obstacles.items()),
    )


def choose_method(model: Model) -> tuple[MethodName, str]:
    solver = model.problem.solver
    if solver.method == "auto":
        name, reason = _automatic(model)
        if name == "linearised" and not model.prior.flat.any():
            model.notice(
                "linearised",
                "No full filter serves this problem, so the model is linearised and the figures are approximate: "
                f"{reason}.",
            )
    else:
        name, reason = solver.method, "it was asked for"
        obstacle = "it needs equations" if model.runs and name != "ensemble" else method_class(name).obstacle(model)
        if obstacle:
            message = f"{quote(name)} cannot serve this problem, since {obstacle}; use {quote(_automatic(model)[0])}"
            raise ProblemError.at("solver.method", message)
    if solver.gradient == "published" and name == "particle":
        raise ProblemError.at("solver.gradient", 'the method "particle" has only the "exact" gradient')
    if solver.gradient == "published" and method_class(name).exact:
        model.notice("published_gradient", f"The paper's gradient is the exact one for the method {quote(name)}.")
    elif solver.gradient == "published":
        model.notice(
            "published_gradient",
            "The steps follow the paper's gradient, which is biased. The value and the certificate are not.",
        )
    return name, reason
