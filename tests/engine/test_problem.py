import math
import subprocess
import sys

import pytest

import oedengine
from oedengine import Problem, ProblemError
from tests.engine.helpers import example, line, normal, sensor

DOUBLING = {"d0": "a"} | {f"d{level}": f"d{level - 1} + d{level - 1}" for level in range(1, 60)}
STATE = {"x": {"initial": 1, "drift": "-a * x"}}
PAIR = {"observes": ["a", "b"], "noise": {"covariance": [[1, 2], [2, 1]]}}
TRIANGLE = [{"between": pair, "value": -0.9} for pair in (["a", "b"], ["b", "c"], ["a", "c"])]


@pytest.mark.parametrize(
    ("changes", "path", "message"),
    [
        ({"sensors": {"y": sensor("aa")}}, "sensors.y.observes", 'unknown name "aa"; did you mean "a"?'),
        ({"sensors": {"y": sensor("a", -1)}}, "sensors.y.noise.sd", "negative"),
        ({"sensors": {"y": sensor("a", 0)}}, "sensors.y.noise.sd", "give it some noise"),
        ({"sensors": {"y": sensor("a", "1 - t")}}, "sensors.y.noise.sd", "t = 1.25"),
        ({"sensors": {"y": sensor("a", "c")}}, "sensors.y.noise.sd", 'unknown name "c"'),
        ({"sensors": {"y": {"observes": "a", "noise": 1}}}, "sensors.y.noise", "could be an sd or a variance"),
        ({"sensors": {"y": PAIR}}, "sensors.y.noise.covariance", "positive definite"),
        ({"sensors": {"y": sensor("9^9^9^9")}}, "sensors.y.observes", "too large"),
        ({"sensors": {"y": sensor("a", windows=[[2, 1]])}}, "sensors.y.windows[0]", "before it starts"),
        ({"sensors": {"y": sensor("a", permanent=True)}}, "sensors.y.permanent", "max_rate"),
        ({"sensors": {"y": sensor("a", sites={"a": [1]})}}, "sensors.y.sites.a", "already the name of a parameter"),
        ({"parameters": {"a": normal(0, -1), "b": 1}}, "parameters.a.sd", "greater than 0, not -1"),
        ({"parameters": {"a": normal(math.nan), "b": 1}}, "parameters.a.mean", "NaN"),
        ({"parameters": {"a": {"distribution": "nromal"}, "b": 1}}, "parameters.a", 'did you mean "normal"'),
        ({"parameters": {"a": True, "b": normal()}}, "parameters.a", "must be a number"),
        ({"parameters": {"a": 1, "b": 1}}, "parameters", "nothing is unknown"),
        ({"parameters": {"a": normal(), "b": 1, "t": 1}}, "parameters.t", "reserved for time"),
        ({"parameters": {key: normal() for key in "abc"}, "correlations": TRIANGLE}, "correlations", "cannot all hold"),
        ({"budgte": 2}, "budgte", 'did you mean "budget"'),
        ({"Doses": []}, "Doses", 'did you mean "inputs"'),
        ({"groups": []}, "groups", "must be a mapping"),
        ({"definitions": {"p": "q", "q": "p + 1"}}, "definitions.p", "cycle: p → q → p"),
        ({"definitions": DOUBLING}, "definitions.d16", "max_expression_size"),
        ({"time": {"end": 1, "points": 10**9}}, "time.points", "max_times"),
        ({"time": {"end": 1, "at": [2]}}, "time.at[0]", "outside the horizon"),
        ({"states": STATE, "inputs": [{"state": "X", "amount": 1, "time": 0}]}, "inputs[0].state", '"x"'),
        ({"states": {"x": {"initial": normal()}}}, "objective.of", "is required"),
        ({"data": [{"time": 1, "sensor": "z", "value": 1}]}, "data[0].sensor", "unknown sensor"),
        ({"data": [{"time": 1, "value": 1}], "now": 0.5}, "now", "data run to 1"),
        ({"solver": {"method": "zakay"}}, "solver.method", 'did you mean "zakai"'),
        ({"sensors": {"y": sensor("a * b")}, "solver": {"method": "kalman"}}, "solver.method", 'use "ensemble"'),
        ({"parameters": {"a": {"guess": 1}, "b": 1}, "objective": {"kind": "information"}}, "objective.kind", "logdet"),
        ({"solver": {"method": "ensemble", "atoms": 10**9}}, "", "max_memory_mib"),
    ],
)
def test_a_fault_names_its_place_and_cause(changes, path, message):
    with pytest.raises(ProblemError) as caught:
        oedengine.check(line(**changes))
    assert any(fault.path == path and message in fault.message for fault in caught.value.errors), caught.value


def test_every_fault_comes_at_once():
    bad = line(budget=-1, colour="red", sensors={"y": sensor("c"), "z": sensor("a", -2)})
    with pytest.raises(ProblemError) as caught:
        Problem(**bad)
    assert {fault.path for fault in caught.value.errors} == {
        "budget",
        "colour",
        "sensors.y.observes",
        "sensors.z.noise.sd",
    }


def test_keys_and_keywords_take_any_case():
    shouted = {"Time": {"END": 2, "points": 9}, "objective": {"Kind": "LogDet"}}
    shouted |= {key: value for key, value in line().items() if key != "time"}
    assert Problem(**shouted) == Problem(**line(objective={"kind": "logdet"}))


@pytest.mark.parametrize("name", oedengine.examples.names())
def test_examples_survive_a_round_trip(name):
    problem = Problem.load(oedengine.examples.path(name))
    assert Problem.model_validate(problem.document()) == problem
    assert Problem.model_validate_json(problem.model_dump_json()) == problem


def test_an_edited_problem_is_checked_again():
    problem = Problem(**line())
    problem.budget = -1
    with pytest.raises(ProblemError, match="budget"):
        oedengine.evaluate(problem)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("logistic", "ensemble"),
        ("two-sensors", "kalman"),
        ("double-well", "zakai"),
        ("compartment", "linearised"),
        ("repressilator", "particle"),
    ],
)
def test_auto_says_what_it_picks(name, method):
    understood = oedengine.check(example(name))
    assert understood.method == method
    assert "{" not in understood.method_reason


def test_importing_and_validating_stay_light():
    code = "import sys, oedengine; oedengine.Problem.load(oedengine.examples.path('logistic')); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "scipy", "plotly"} & set(loaded)
