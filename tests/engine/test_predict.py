"""The task `predict`, and with it controls, random effects and earlier runs in the system."""

import math

import numpy as np
import pytest
from scipy import stats

import oedengine
from oedengine import Problem, ProblemError
from oedengine.reports.spreadsheet import result_csv

TANK = {
    "time": {"end": 6, "points": 7},
    "parameters": {"k": {"guess": 0.5}},
    "controls": {"feed": {"min": 0, "max": 4, "steps": 3}, "start": 1},
    "definitions": {"outflow": "k * level"},
    "states": {"level": {"initial": "start", "drift": "feed - outflow"}},
    "sensors": {"gauge": {"observes": "2 * level", "noise": {"sd": 0.1, "relative_variance": "k / 100"}}},
}


def level(t, feed, start=1.0, k=0.5):
    for piece, rate in enumerate(feed):
        span = np.clip(t - 2 * piece, 0, 2 if piece < len(feed) - 1 else np.inf)
        start = rate / k + (start - rate / k) * np.exp(-k * span)
    return start


def test_each_state_definition_and_channel_follows_the_middle_of_the_controls():
    found = oedengine.predict(TANK)
    wanted = level(np.arange(7.0), [2, 2, 2])
    assert list(found.values) == ["level", "outflow", "gauge"]
    assert np.array(list(found.values.values())) == pytest.approx(np.outer([1, 0.5, 2], wanted), rel=1e-7)
    assert found.log_likelihood is None


def test_steps_hold_from_their_change_and_times_may_be_unsorted_or_beyond_the_end():
    times = np.array([8, 2, 0.5, 2, 4])
    found = oedengine.predict(TANK, {"controls": {"feed": [4, 0, 1]}}, times, ["level", "feed"])
    assert found.values["level"] == pytest.approx(level(times, [4, 0, 1]), rel=1e-7)
    assert found.values["feed"] == [1, 0, 4, 0, 1]


def test_each_group_gets_its_own_paths():
    found = oedengine.predict(TANK | {"groups": {"low": {}, "high": {"controls": {"start": 5}}}}, times=[1])
    assert [own["level"][0] for own in found.protocols] == pytest.approx([level(1, [2]), level(1, [2], 5)], rel=1e-7)
    assert result_csv(found).splitlines()[0] == "protocol,time,level,outflow,gauge"
    assert "Prediction of gauge" in found.report()


def test_earlier_runs_have_their_own_controls_and_inputs_and_a_likelihood_with_its_constants():
    earlier = [
        {"controls": {"feed": 9}, "readings": [{"time": 7, "value": 30}, {"time": 1}]},
        {"inputs": [{"state": "level", "amount": 3, "time": 0}], "readings": [{"time": 2, "value": 8.5}]},
    ]
    found = oedengine.predict(TANK | {"earlier": earlier})
    means = 2 * np.array([level(7, [9]), level(1, [9]), level(2, [2], 4)])
    assert [*found.earlier[0], *found.earlier[1]] == pytest.approx(means, rel=1e-7)
    read = means[[0, 2]]
    wanted = stats.norm.logpdf([30, 8.5], read, np.sqrt(0.01 + 0.005 * read**2)).sum()
    assert found.log_likelihood == pytest.approx(wanted, rel=1e-6)


def test_correlated_readings_have_their_joint_density():
    covariance = [[1, 0.6], [0.6, 2]]
    problem = {
        "time": {"end": 2},
        "sensors": {"pair": {"observes": ["t", "t^2"], "noise": {"covariance": covariance}}},
        "data": [{"time": 2, "value": [1, 5]}],
    }
    wanted = stats.multivariate_normal.logpdf([1, 5], [2, 4], covariance)
    assert oedengine.predict(problem).log_likelihood == pytest.approx(wanted)


def test_it_needs_no_sensors_unknowns_or_time():
    problem = {"controls": {"x": {"values": [1, 4, 9]}}, "definitions": {"root": "sqrt(x)", "hole": "1 / (x - 4)"}}
    found = oedengine.predict(problem)
    assert (found.times, found.values) == ([0], {"root": [2], "hole": [None]})
    assert oedengine.parse_result(found.model_dump_json()) == found
    assert Problem.model_validate(problem).document().keys() == problem.keys()


def test_priors_stand_at_their_medians_and_random_effects_at_zero():
    problem = {
        "parameters": {"a": {"distribution": "loguniform", "min": 1, "max": 100}},
        "random_effects": {"eta": {"sd": 0.3}},
        "controls": {"weight": {"distribution": "lognormal", "median": 70, "log_sd": 0.2}},
    }
    assert oedengine.predict(problem, of="a * exp(eta) * log(weight)").values == {
        "a * exp(eta) * log(weight)": [pytest.approx(10 * math.log(70))]
    }


@pytest.mark.parametrize(
    ("change", "path", "words"),
    [
        ({"time": None}, "time", "is required, since the problem has states"),
        ({"controls": {"feed": {"min": 1}, "start": 1}}, "controls.feed", 'both "min" and "max"'),
        ({"controls": {"feed": {"min": 0, "max": 1, "value": 2}, "start": 1}}, "controls.feed.value", "outside"),
        ({"controls": {"feed": {"steps": [7], "value": 1}, "start": 1}}, "controls.feed.steps", "before the end"),
        ({"controls": {"feed": {"steps": 10**9, "value": 1}, "start": 1}}, "controls", "max_controls"),
        ({"groups": {"a": {"controls": {"fed": 1}}}}, "groups.a.controls.fed", 'did you mean "feed"'),
        ({"groups": {"a": {"controls": {"feed": [1, 2]}}}}, "groups.a.controls.feed", "needs 3 values"),
        ({"groups": {"a": {"size": {"min": 1, "max": 5}}}}, "groups.a.size", "total_budget"),
        ({"groups": {"a": {"size": 10**8}}}, "groups", "max_subjects"),
        ({"groups": {"a": {"size": 2}}, "data": [{"time": 1, "value": 1}]}, "data", "one subject"),
        ({"random_effects": {"eta": {"sd": "level"}}}, "random_effects.eta.sd", 'not the state "level"'),
        ({"earlier": [{"readings": [{"time": 1, "sensor": "gage"}]}]}, "earlier[0].readings[0].sensor", "gauge"),
        ({"resources": {"arm": {"sensors": ["probe"]}}}, "resources.arm.sensors", "unknown sensor"),
    ],
)
def test_bad_studies_are_named(change, path, words):
    with pytest.raises(ProblemError) as caught:
        Problem.model_validate({key: value for key, value in (TANK | change).items() if value is not None})
    assert any(fault.path == path and words in fault.message for fault in caught.value.errors), caught.value


def test_a_repeating_window_is_its_spans_written_out():
    def plan(windows):
        sensor = {"observes": "exp(-k * t / 10)", "noise": {"sd": 0.1}, "windows": windows}
        problem = {"time": {"end": 60}, "parameters": {"k": {"guess": 0.5}}, "sensors": {"probe": sensor}}
        return oedengine.optimise(problem).plan.readings

    assert plan({"from": 8, "to": 17, "every": 24}) == plan([[8, 17], [32, 41], [56, 65]])


def test_a_repeated_dose_takes_the_step_that_holds_at_its_time():
    problem = {
        "time": {"end": 0.9},
        "controls": {"dose": {"steps": 3, "value": [1, 10, 100]}, "first": 0},
        "states": {"total": {"initial": 0}},
        "inputs": [{"state": "total", "amount": "dose", "time": "first", "every": 0.3, "repeat": 3}],
    }
    assert oedengine.predict(problem, times=[0.1, 0.4, 0.9]).values["total"] == pytest.approx([1, 11, 111])


def test_a_definition_that_needs_a_site_is_left_out():
    sensor = {"observes": "spread", "sites": {"x": [0, 1]}, "noise": {"sd": 1}}
    problem = {"time": {"end": 2}, "definitions": {"age": "t", "spread": "age + x"}, "sensors": {"probe": sensor}}
    assert oedengine.predict(problem, times=[2]).values == {"age": [2], "probe[0]": [2], "probe[1]": [3]}
