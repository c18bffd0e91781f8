"""A guess's prior and its weak prior, against Fisher matrices written out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oedengine
from oedengine import Problem, ProblemError
from oedengine.model import ode
from oedengine.protocols import fisher_scorer, information
from tests.importing.models import DECAY, petab

TIMES = np.array([1.0, 2.0, 4.0])
READINGS = {"readings": [{"time": time} for time in TIMES]}
BOUNDED = {"guess": 0.5, "min": 0.005, "max": 50, "scale": "log"}


def study(observes, **parameters):
    sensors = {"s": {"observes": observes, "noise": {"sd": 0.1}}}
    return {"time": {"end": 5}, "parameters": parameters, "sensors": sensors, "budget": 3}


def deviations(result):
    return np.array([own.after for own in result.precision.values()])


def is_weak(result):
    return "weak_priors" in [notice.code for notice in result.warnings]


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"prior": {"distribution": "normal", "mean": 9, "sd": 0.02}}, 0.02**2),
        ({"prior": {"distribution": "lognormal", "median": 9, "log_sd": 0.1}}, (0.5 * 0.1) ** 2),
        ({"prior": {"distribution": "uniform", "min": 0.4, "max": 0.6}}, 0.2**2 / 12),
        ({"prior": {"distribution": "samples", "values": [1, np.exp(0.2)]}, "scale": "log"}, (0.5 * 0.1) ** 2),
    ],
)
def test_the_precision_of_a_prior_is_added_to_the_readings(keys, variance):
    result = oedengine.evaluate(study("k * t", k={"guess": 0.5, **keys}), READINGS)
    assert_allclose(deviations(result) ** -2, TIMES @ TIMES / 0.01 + 1 / variance, rtol=1e-6)


def test_bounds_change_nothing_where_the_readings_identify_all():
    results = [oedengine.evaluate(study("a * exp(-k * t)", a=k, k=k), READINGS) for k in (BOUNDED, {"guess": 0.5})]
    assert not is_weak(results[0])
    assert results[0].value == pytest.approx(results[1].value, rel=1e-7)


def test_free_parameters_get_weak_priors_as_wide_as_their_bounds():
    problem = study("a * b * t + c", a=BOUNDED, b={"guess": 2, "min": 0, "max": 10}, c={"guess": 1})
    slopes = np.array([2 * TIMES, 0.5 * TIMES, TIMES**0]) / 0.1
    weak = np.diag([12 / (0.5 * np.log(1e4)) ** 2, 12 / 10**2, 0])
    result = oedengine.evaluate(problem, READINGS)
    assert_allclose(deviations(result) ** 2, np.linalg.inv(slopes @ slopes.T + weak).diagonal(), rtol=1e-6)
    planned = oedengine.optimise(problem)
    assert is_weak(result)
    assert is_weak(planned)
    assert oedengine.evaluate(problem, planned.plan).value == pytest.approx(planned.plan.value)


def test_too_few_readings_leave_parameters_free():
    problem = study("a * exp(-k * t)", a=BOUNDED, k=BOUNDED)
    assert is_weak(oedengine.optimise(problem | {"budget": 1}))
    assert not is_weak(oedengine.optimise(problem | {"budget": 1, "earlier": [{"readings": [{"time": 0}]}]}))


@pytest.mark.parametrize(
    ("guess", "words"),
    [
        ({"guess": 3, "max": 2}, "outside its bounds"),
        ({"guess": 1, "min": 0, "scale": "log"}, "greater than 0"),
        ({"guess": {"distribution": "normal", "mean": 1, "sd": 1}, "min": 0}, "a guess that is a number"),
        ({"guess": 1, "prior": {"distribution": "samples", "values": [1, 1]}}, "needs a spread"),
    ],
)
def test_a_guess_that_contradicts_itself_is_refused(guess, words):
    with pytest.raises(ProblemError, match=words):
        oedengine.optimise(study("k * t", k=guess))


def test_an_imported_problem_plans_as_it_stands(tmp_path):
    parameters = ["parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"]
    parameters += [f"{name}|log10|0.001|1000|0.5|1" for name in ("k", "gain", "volume", "noise")]
    index = petab(
        tmp_path,
        DECAY,
        1,
        parameters=parameters,
        observables=["observableId|observableFormula|noiseFormula", "a|gain * A / volume|noise"],
        conditions=["conditionId|A", "little|1", "much|10"],
        measurements=["observableId|simulationConditionId|time|measurement", "a|little|1|0.6", "a|little|8|0.1"],
    )
    result = oedengine.optimise(Problem.from_petab(index))
    taken = {own.group: sum(reading.count for reading in own.readings) for own in result.plan.protocols}
    assert (taken["much"], sum(taken.values())) == (10, 10)
    assert any('"gain", "volume"' in own.message or '"volume", "gain"' in own.message for own in result.warnings)


def test_a_model_too_large_to_solve_again_gives_the_same_figures(monkeypatch):
    gains = {f"gain{n}": {"guess": 1, "prior": {"distribution": "normal", "mean": 1, "sd": 1 + n}} for n in range(20)}
    problem = study(" + ".join(f"gain{n} * x^{n / 8}" for n in range(20)), k=BOUNDED, **gains)
    problem |= {"states": {"x": {"initial": "dose", "drift": "-k * x^2"}}, "controls": {"dose": 1}}
    problem |= {"groups": {f"g{n}": {"controls": {"dose": n}} for n in (1, 2, 3, 4)}, "total_budget": 3}
    problem |= {"time": {"end": 5, "at": [0, 1, 2, 5]}, "objective": {"of": ["k", "gain19"]}}
    with monkeypatch.context() as plainly:
        plainly.setattr(fisher_scorer, "_MANY_UNKNOWNS", 99)
        plainly.setattr(ode, "_WORTH_LEAVING_OUT", 99)
        plain = oedengine.optimise(problem)
    monkeypatch.setattr(information, "_MOST_SENSITIVITIES", 0)
    large = oedengine.optimise(problem)
    assert large.plan.value == pytest.approx(plain.plan.value, abs=1e-5)
    assert_allclose(large.schedule.gain, plain.schedule.gain, rtol=0.02, atol=1e-4)


def test_a_total_budget_is_shared_among_more_groups_than_it_can_read():
    """Each group's reading at t = 1 sees one parameter alone, so the best are those with the weakest priors."""
    spreads = 1 + np.arange(24.0)[np.argsort(np.sin(np.arange(24)))]
    laws = [{"distribution": "normal", "mean": 1, "sd": sd} for sd in spreads]
    problem = study(
        " + ".join(f"(place == {n}) * p{n} * t" for n in range(24)),
        **{f"p{n}": {"guess": 1, "prior": law} for n, law in enumerate(laws)},
    )
    groups = {f"g{n}": {"controls": {"place": n}} for n in range(24)}
    problem |= {"time": {"end": 1, "points": 4}, "controls": {"place": 0}, "groups": groups, "total_budget": 3}
    for kind in ("logdet", "variance"):
        plan = oedengine.optimise(problem | {"objective": {"kind": kind}}).plan
        read = {own.group: [(one.time, one.count) for one in own.readings] for own in plan.protocols if own.readings}
        assert read == {f"g{n}": [(1, 1)] for n in np.flatnonzero(spreads > 21)}
