"""Common mistakes, each with the path and the words that its message must hold."""

import math

from tests.service.problems import example


def _sensor(observes="rate * t", **noise):
    return {"density": {"observes": observes, "noise": noise or {"sd": 0.1}}}


def _logistic(**keys):
    return example("logistic", **keys)


MISTAKES = {
    "misspelt name": (
        _logistic(sensors=_sensor("rat * t")),
        "sensors.density.observes",
        'did you mean "rate"',
    ),
    "negative sd": (_logistic(sensors=_sensor(sd=-1)), "sensors.density.noise.sd", "negative"),
    "NaN": (_logistic(budget=math.nan), "budget", "NaN"),
    "unknown key": (_logistic(budgett=2), "budgett", 'did you mean "budget"'),
    "cycle": (
        _logistic(definitions={"a": "b + 1", "b": "a"}, sensors=_sensor("a * rate")),
        "definitions",
        "a → b",
    ),
}

_DOUBLING = {"d0": "rate * t"} | {f"d{level + 1}": f"d{level} * sin(d{level})" for level in range(60)}
_SITES = {"density": _sensor()["density"] | {"sites": {"x": list(range(5000))}}}

# Each with the setting, or else the words, that its refusal must name.
EXCESSES = {
    "tower of powers": (_logistic(sensors=_sensor("rate * 9^9^9^9")), "large"),
    "long expression": (_logistic(sensors=_sensor("rate" + " + t" * 10**5)), "max_expression_length"),
    "deep expression": (_logistic(sensors=_sensor("-" * 2000 + "rate")), "max_expression_depth"),
    "doubling definitions": (
        _logistic(definitions=_DOUBLING, sensors=_sensor("d60")),
        "max_expression_size",
    ),
    "a billion times": (_logistic(time={"end": 6, "points": 10**9}), "max_times"),
    "many channels": (_logistic(sensors=_SITES), "max_channels"),
    "many parameters": (
        _logistic(parameters={"rate": 1} | {f"p{i}": 1 for i in range(2000)}),
        "max_states",
    ),
    "a billion atoms": (_logistic(solver={"atoms": 10**9}), "max_memory_mib"),
    "a long time limit": (_logistic(solver={"time_limit": 1e8}), "OED_MAX_RUN_SECONDS"),
}
