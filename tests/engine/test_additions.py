"""Rank-one updates, against scoring each further reading afresh."""

import numpy as np
import pytest

import oedengine
from oedengine.methods.base import EstimateOptions
from oedengine.methods.gaussian.base import GaussianMethod
from oedengine.solving.choice import choose_method, method_class
from tests.engine.helpers import lognormal, normal, sensor, study_of

TIMES = np.array([0.0, 0.5, 1.0, 1.7, 2.5, 3.0])
COUNTS = np.array([[0, 1, 0, 0, 2, 0], [0, 0, 1, 0, 0, 0.5]])


def swinging(diffusion):
    return {
        "states": {
            "x": {"initial": normal(), "drift": "v", "diffusion": diffusion},
            "v": {"initial": normal(1, 2), "drift": "-2 * x - 0.3 * v"},
        },
        "inputs": [{"state": "v", "amount": 1, "time": 1}],
        "sensors": {"y": sensor("x", 0.3), "z": sensor("v * t + x", 0.5)},
    }


def decay(law):
    parameters = {"x": law(2), "v": law(0.7)}
    return {"parameters": parameters, "sensors": {"y": sensor("x * exp(-v * t)", 0.1), "z": sensor("x * v", 0.5)}}


MODELS = {
    "process noise": (swinging(0.4), "kalman"),
    "no process noise": (swinging(0), "kalman"),
    "priors": (decay(lognormal), "linearised"),
    "guesses": (decay(lambda value: {"guess": value}), "linearised"),
}


def method_on(model, objective):
    problem, name = MODELS[model]
    return method_class(name)(study_of(problem | {"time": {"end": 3}, "objective": objective}), TIMES)


@pytest.mark.parametrize("of", [["x", "v"], ["x + v"]])
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (model, kind)
        for model in MODELS
        for kind in ("variance", "logdet", "information")
        if (model, kind) != ("guesses", "information")
    ],
)
def test_each_entry_is_what_those_readings_add(model, kind, of):
    method = method_on(model, {"kind": kind, "of": of, "final": 2})

    def merit(counts):
        return method.study.objective.sense * method.estimate(counts, EstimateOptions(gain=False)).value

    expected = [merit(COUNTS + 3 * more.reshape(COUNTS.shape)) - merit(COUNTS) for more in np.eye(COUNTS.size)]
    np.testing.assert_allclose(method.additions(COUNTS, 3).ravel(), expected, rtol=1e-7, atol=1e-11)


def test_there_is_no_table_where_it_would_be_wrong():
    assert method_on("process noise", {"kind": "variance", "running": 1}).additions(COUNTS, 1) is None
    assert method_on("priors", {"kind": "eigenvalue"}).additions(COUNTS, 1) is None
    assert method_on("guesses", {"kind": "logdet"}).additions(COUNTS * (TIMES == 1), 1) is None
    vague = swinging(0.4) | {"time": {"end": 3}, "objective": {"kind": "variance"}}
    vague["states"]["x"]["initial"] = normal(0, 1e7)
    assert choose_method(study := study_of(vague)).method(study, TIMES).additions(COUNTS, 1) is None


@pytest.mark.parametrize("model", ["process noise", "guesses"])
def test_plans_and_windows_are_those_that_trials_find(model, monkeypatch):
    problem = MODELS[model][0] | {"time": {"end": 3, "points": 31}, "objective": {"kind": "logdet"}, "budget": 5}
    updated = oedengine.optimise(problem).plan
    monkeypatch.setattr(GaussianMethod, "additions", lambda *_: None)
    tried = oedengine.optimise(problem).plan
    assert updated.value == pytest.approx(tried.value, abs=1e-5)
    windows = ([reading.window for reading in plan.readings if reading.sensor == "y"] for plan in (updated, tried))
    np.testing.assert_allclose(*windows, atol=0.01)
