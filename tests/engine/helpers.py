import json

import numpy as np

import oedengine
from oedengine.runtime import Runtime
from oedengine.study import Study


def example(name, /, **changes):
    return json.loads(oedengine.examples.path(name).read_text(encoding="utf-8")) | changes


def normal(mean=0, sd=1):
    return {"distribution": "normal", "mean": mean, "sd": sd}


def lognormal(median=1, log_sd=0.3):
    return {"distribution": "lognormal", "median": median, "log_sd": log_sd}


def sensor(observes, sd=1, **more):
    return {"observes": observes, "noise": {"sd": sd}, **more}


def study_of(problem):
    return Study(oedengine.Problem.model_validate(problem), Runtime(1))


def readings(*times, **more):
    return {"readings": [{"time": time, **more} for time in times]}


# Overstall and Woods, acebayes.
ACEBAYES = readings(
    0.185, 0.439, 0.692, 0.942, 1.216, 4.513, 4.764, 5.015, 5.890, 12.769, 20.566, 22.067, 23.248, 23.498, 23.949
)


def codes(result):
    return {warning.code for warning in result.warnings}


def line(**changes):
    """A straight line with unknown height and slope, for which every answer has a closed form."""
    return {
        "time": {"end": 2, "points": 9},
        "parameters": {"a": normal(1, 1), "b": normal(-1, 0.5)},
        "sensors": {"y": sensor("a + b * t", 0.8)},
        "budget": 3,
    } | changes


def assert_sampled(result, expected):
    """Four standard errors, and 0.5% for the atoms or the grid."""
    assert abs(result.value - expected) <= 4 * result.standard_error + 0.005 * abs(expected)


def weights_of(result):
    return np.array(result.schedule.times), np.array(result.schedule.weights)


def numbers_of(result):
    """A result without its timings."""
    document = result.model_dump(mode="json", exclude={"seconds": True, "history": {"__all__": {"seconds"}}})
    return json.loads(json.dumps(document, allow_nan=False))
