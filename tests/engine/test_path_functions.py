"""Functions of a path, against closed forms and their differences."""

import numpy as np
import pytest
from scipy import optimize

import oedengine
from oedengine.files.documents import read_document
from tests.engine.helpers import assert_sampled, codes, lognormal, normal, readings, sensor, study_of

GUESS = {"k": 0.3, "d": 2.0, "w": 1.5}
LN2 = np.log(2)


def dosed(*inputs, **changes):
    return {
        "time": {"end": 10},
        "parameters": {name: {"guess": value} for name, value in GUESS.items()},
        "states": {"c": {"initial": 0, "drift": "-k * c"}},
        "inputs": [{"state": "c", "amount": "d", **dose} for dose in inputs],
        "sensors": {"y": sensor("c")},
    } | changes


BOLUS, LATE = dosed({"time": 0}), dosed({"time": "w"})
INFUSION = dosed({"time": 1, "duration": "w"})
REPEATED = dosed({"time": 0, "every": 2, "repeat": 4})
CYCLE = dosed({"time": 0, "every": 2, "repeat": 5}, steady_state={"every": 2})
ORAL = dosed(states={"g": {"initial": "d", "drift": "-w * g"}, "c": {"initial": 0, "drift": "w * g - k * c"}})
LOGISTIC = dosed(states={"c": {"initial": "d / 100", "drift": "w * c * (1 - c)"}})
WAVE = dosed(states={"c": {"initial": 0, "drift": "d * cos(w * t)"}})


def oral(k, d, w, t):
    return d * w / (w - k) * (np.exp(-k * t) - np.exp(-w * t))


def oral_peak(k, d, w):
    return np.log(w / k) / (w - k)


def oral_above_half(k, d, w):
    top = oral_peak(k, d, w)
    half = oral(k, d, w, top) / 2
    ends = [optimize.brentq(lambda t: oral(k, d, w, t) - half, top, far, xtol=1e-14) for far in (0, 50)]
    return ends[1] - ends[0]


CASES = [
    (BOLUS, "at(c, 25)", lambda k, d, w: d * np.exp(-25 * k)),
    (BOLUS, "at(c^2 * t, 2 * w)", lambda k, d, w: 2 * w * d**2 * np.exp(-4 * w * k)),
    (BOLUS, "integral(c, w, 300)", lambda k, d, w: d / k * np.exp(-k * w)),
    (BOLUS, "integral(c > 0.5)", lambda k, d, w: np.log(2 * d) / k),
    (BOLUS, "first_time(c < 0.5 * peak(c) and t > 0.1)", lambda k, d, w: LN2 / k),
    (BOLUS, "peak(c, w)", lambda k, d, w: d * np.exp(-k * w)),
    (BOLUS, "time_of_peak(-c, 0, 2 * w)", lambda k, d, w: 2 * w),
    (LATE, "time_of_peak(c) + peak(c)", lambda k, d, w: w + d),
    (LATE, "first_time(c > 1)", lambda k, d, w: w),
    (INFUSION, "peak(c)", lambda k, d, w: d / w / k * (1 - np.exp(-k * w))),
    (INFUSION, "time_of_peak(c)", lambda k, d, w: 1 + w),
    (REPEATED, "peak(c) * time_of_peak(c)", lambda k, d, w: 6 * d * np.exp(-2 * k * np.arange(4)).sum()),
    (CYCLE, "integral(c, 0, 2)", lambda k, d, w: d / k),
    (CYCLE, "k + first_time(c > 0.1) + time_of_peak(c)", lambda k, d, w: k),
    (ORAL, "time_of_peak(c)", oral_peak),
    (ORAL, "at(g, time_of_peak(c))", lambda k, d, w: d * np.exp(-w * oral_peak(k, d, w))),
    (ORAL, "integral(c > peak(c) / 2)", oral_above_half),
    (LOGISTIC, "time_of_peak(w * c * (1 - c))", lambda k, d, w: np.log(100 / d - 1) / w),
    (LOGISTIC, "first_time(c >= 0.9)", lambda k, d, w: np.log(9 * (100 / d - 1)) / w),
    (WAVE, "peak(c, 2, 9) + time_of_peak(c, 2, 9)", lambda k, d, w: d / w + 2.5 * np.pi / w),
]


@pytest.mark.parametrize(("problem", "text", "oracle"), CASES, ids=[case[1] for case in CASES])
def test_value_and_slopes(problem, text, oracle):
    study = study_of(problem | {"objective": {"of": [text]}})
    points = np.array(list(GUESS.values()))[:, None] * np.array([[1, 1.1, 0.9], [1, 0.8, 1.2], [1, 1.05, 0.97]])
    x = study.system.initial(0.0, points)
    np.testing.assert_allclose(study.objective.quantities(10.0, x)[0], [oracle(*own) for own in points.T], rtol=1e-6)
    right = [[(oracle(*own + h) - oracle(*own - h)) / 2e-6 for own in points.T] for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(study.objective.quantities.jacobian(10.0, x)[0, -3:], right, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("observes", "closed"),
    [
        ("integral(c, t - 2, t)", "d / k * (exp(-k * max(t - 2, 0)) - exp(-k * t))"),
        ("integral(c) * w", "w * d / k * (1 - exp(-k * t))"),
        ("at(c, t - w) - at(c, 0)", "d * exp(-k * max(t - w, 0)) - d"),
    ],
)
def test_a_total_or_a_delay_is_read_as_its_closed_form_is(observes, closed):
    design, wanted = readings(1, 3, 5, 9), {"objective": {"kind": "variance", "of": ["k"]}}
    for parameters in (
        {"w": 1.5, "d": {"guess": 2}, "k": {"guess": 0.3}},
        {"w": lognormal(1.5), "d": 2, "k": lognormal(0.3)},
    ):
        problems = (
            BOLUS | wanted | {"parameters": parameters, "sensors": {"y": sensor(own, 0.3)}}
            for own in (observes, closed)
        )
        found, right = (oedengine.evaluate(problem, design) for problem in problems)
        assert found.value == pytest.approx(right.value, rel=1e-5, abs=4 * right.standard_error)


def test_an_unknown_start_and_a_linear_model():
    linear = {"states": ["c"], "drift": [[-0.3]], "initial_mean": [5], "initial_covariance": [[4]]}
    problem = {"time": {"end": 10}, "linear": linear, "sensors": {"y": sensor("c")}}
    problem |= {"objective": {"kind": "variance", "of": {"area": "integral(c, 0, 200)"}}}
    right = 1 / (1 / 4 + np.exp(-0.6)) / 0.09
    assert_sampled(oedengine.evaluate(problem, readings(1)), right)
    assert oedengine.evaluate(problem | {"solver": {"method": "linearised"}}, readings(1)).value == pytest.approx(right)
    assert oedengine.evaluate(
        problem | {"total_budget": 5, "solver": {"method": "linearised"}}, readings(1)
    ).value == pytest.approx(right)
    assert list(oedengine.filter(problem | {"data": [{"time": 1, "value": 3}]}).mean) == ["c"]
    assert oedengine.predict(problem, times=[0], of=["peak(c)"]).values["peak(c)"] == [pytest.approx(5)]


@pytest.mark.parametrize("prior", [{"guess": 2}, normal(2, 1 / 3)], ids=str)
def test_a_quantity_under_its_own_controls_does_not_move_with_the_design(prior):
    problem = dosed({"time": 0, "amount": "d * dose"}, parameters={"k": 0.3, "d": prior})
    of = {"area": {"of": "integral(c, 0, 200)", "controls": {"dose": 7}}, "end": {"of": "c", "controls": {"dose": 2}}}
    problem |= {
        "controls": {"dose": {"min": 1, "max": 9}},
        "objective": {"kind": "variance", "of": of | {"top": "peak(c)"}},
    }
    found = oedengine.evaluate(problem, readings(0) | {"controls": {"dose": 3}}).precision
    sd = (9 + 9 * ("guess" not in prior)) ** -0.5
    for label, slope in {"area": 7 / 0.3, "end": 2 * np.exp(-3), "top": 5}.items():
        assert (found[label].estimate, found[label].after) == pytest.approx((2 * slope, sd * slope), rel=0.01)


def test_a_constraint_on_the_peak_caps_the_dose():
    problem = ORAL | {"controls": {"dose": {"min": 1, "max": 50}}, "constraints": ["peak(c) <= 10"], "budget": 3}
    problem["states"] = problem["states"] | {"g": {"initial": "d * dose", "drift": "-w * g"}}
    dose = oedengine.optimise(problem).plan.protocols[0].controls["dose"]
    assert dose == pytest.approx(10 / oral(**GUESS, t=oral_peak(**GUESS)), rel=2e-3)


def test_a_label_may_hide_a_parameter():
    problem = BOLUS | {"parameters": {"k": 0.3, "d": normal(0, 1)}, "sensors": {"y": sensor("c", 0.05)}}
    assert oedengine.evaluate(problem | {"objective": {"of": {"d": "d > 0"}}}, readings(0)).value < LN2


def test_the_subject_who_is_read_may_have_an_unknown_variance():
    problem = dosed({"time": 0, "amount": "2 + eta"}, parameters={"k": 0.3, "v": lognormal(4, 1e-3)})
    problem |= {"random_effects": {"eta": {"variance": "v"}}}
    problem |= {"objective": {"kind": "variance", "of": ["at(c, 0)"], "individual": True}}
    assert_sampled(found := oedengine.evaluate(problem, readings(0)), 0.8)
    assert found.problem["random_effects"]


def test_a_test_that_never_holds_is_named():
    found = oedengine.evaluate(BOLUS | {"objective": {"kind": "variance", "of": ["k * first_time(c > 5)"]}}, "uniform")
    assert "never_reached" in codes(found)
    assert found.precision["k * first_time(c > 5)"].estimate == pytest.approx(3)


def test_a_yaml_list_keeps_its_calls_whole(tmp_path):
    (path := tmp_path / "part.yaml").write_text(
        "objective: {of: [integral(c, 0, 2.5), k]}\nconstraints: [at(c, 1) < 3]"
    )
    problem = oedengine.Problem.model_validate(BOLUS | read_document(path))
    assert (problem.objective.of, problem.constraints) == (["integral(c, 0, 2.5)", "k"], ["at(c, 1) < 3"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"states": {"c": {"initial": 0, "drift": "-integral(c)"}}}, r'drift: may use only .* "integral\(\)"'),
        ({"sensors": {"y": sensor("peak(c)")}}, "observes: may use only what is known at the time"),
        ({"sensors": {"y": sensor("at(c, t + 1)")}}, "observes: a reading at t = 0 cannot use the later time 1"),
        ({"objective": {"of": ["at(c)"]}}, r"at is written at\(x, time\)"),
        ({"objective": {"of": ["at(c, c)"]}}, r'of\[0\]: the times of at cannot use the state "c"'),
        ({"objective": {"of": {"x": "integral(c, 5, 2)"}}}, r"of.x: integral ends \(2\) before it starts"),
        ({"objective": {"of": ["at(c, -1)"]}}, "before time.start"),
        ({"objective": {"of": {"x": {"of": "c", "controls": {"dose": 1}}}}}, "of.x.controls"),
        ({"objective": {"of": ["peak(c)"]}, "states": {"c": {"initial": 0, "diffusion": 1}}}, "process noise"),
        ({"objective": {"individual": True}, "groups": {"all": {"size": 3}}}, "individual: needs a design of one"),
    ],
)
def test_what_cannot_work_is_named(changes, words):
    with pytest.raises(oedengine.ProblemError, match=words):
        oedengine.evaluate(BOLUS | changes, readings(1))
