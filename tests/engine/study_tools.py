"""Problems and dense formulas that the tests of whole studies share."""

import json
from pathlib import Path

import numpy as np


def case(name, **changes):
    return json.loads((Path(__file__).parent / "studies" / f"{name}.json").read_text())["problem"] | changes


def at(*times, **more):
    return {"readings": [{"time": time} for time in times], **more}


def guesses(**values):
    return {name: {"guess": value} for name, value in values.items()}


def dense(law, values, blind=()):
    """The Fisher matrix of N(mean, V) = law(values). The parameters in `blind` are taken not to move V."""
    values, slopes = np.array(values, float), []
    for index, step in enumerate(np.diag(1e-5 * values)):
        (up, wide), (down, narrow) = law(values + step), law(values - step)
        slopes.append(((up - down) / (2 * step[index]), (wide - narrow) / (2 * step[index]) * (index not in blind)))
    inverse = np.linalg.inv(law(values)[1])
    return np.array([[a @ inverse @ b + np.trace(inverse @ c @ inverse @ d) / 2 for b, d in slopes] for a, c in slopes])


def logdet(fisher):
    return -np.linalg.slogdet(fisher)[1]


DECAY = {
    "time": {"end": 10},
    "parameters": guesses(a=10, k=0.4, omega=0.3, sigma=0.2),
    "random_effects": {"eta": {"sd": 1}},
    "states": {"x": {"initial": "a", "drift": "-k * exp(omega * eta) * x"}},
    "sensors": {"y": {"observes": "x", "noise": {"sd": "sigma * sqrt(x)"}}},
    "groups": {"all": {"size": 20}},
    "budget": 4,
}


LINE = {
    "parameters": guesses(a=1, b=2),
    "controls": {"x": {"min": -1, "max": 1}},
    "sensors": {"y": {"observes": "a + b * x", "noise": {"sd": 1}}},
    "groups": {"all": {"size": 40, "protocols": 2}},
}


def late(sd, size):
    sensor = {"observes": "a * exp(-(t - 5)^2)", "noise": {"sd": 1}, "timing_sd": sd}
    return {
        "time": {"end": 10},
        "parameters": guesses(a=1),
        "sensors": {"y": sensor},
        "groups": {"all": {"size": size}},
    }
