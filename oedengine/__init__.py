"""When to measure, and with which sensor."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from oedengine import examples
    from oedengine.errors import ProblemError
    from oedengine.experiment import Experiment
    from oedengine.files.documents import read_data, read_earlier, read_schedule
    from oedengine.problem.format import Problem
    from oedengine.results import (
        Evaluation,
        Filtering,
        Fit,
        Iterate,
        Optimisation,
        Prediction,
        Simulation,
        Verification,
        parse_result,
    )
    from oedengine.tasks import check, compare, evaluate, filter, fit, optimise, optimize, predict, simulate, verify

__all__ = [
    "Evaluation",
    "Experiment",
    "Filtering",
    "Fit",
    "Iterate",
    "Optimisation",
    "Prediction",
    "Problem",
    "ProblemError",
    "Simulation",
    "Verification",
    "check",
    "compare",
    "evaluate",
    "examples",
    "filter",
    "fit",
    "optimise",
    "optimize",
    "parse_result",
    "predict",
    "read_data",
    "read_earlier",
    "read_schedule",
    "simulate",
    "verify",
]

# Names load on first use, so that the client and `oed --help` never pay for the numerics.
_HOMES = {
    "errors": ("ProblemError",),
    "experiment": ("Experiment",),
    "files.documents": ("read_data", "read_earlier", "read_schedule"),
    "problem.format": ("Problem",),
    "results": (
        "Evaluation",
        "Filtering",
        "Fit",
        "Iterate",
        "Optimisation",
        "Prediction",
        "Simulation",
        "Verification",
        "parse_result",
    ),
    "tasks": ("check", "compare", "evaluate", "filter", "fit", "optimise", "optimize", "predict", "simulate", "verify"),
}


def __getattr__(name: str) -> Any:
    if name == "examples":
        return import_module("oedengine.examples")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"oedengine.{home}"), name)
    raise AttributeError(f"module 'oedengine' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
