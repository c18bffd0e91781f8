"""`verify`: it agrees where the promise is exact, and disagrees where a linearisation is poor."""

import json

import numpy as np
import pytest
from scipy import stats

import oedengine
from oedengine import ProblemError
from oedengine.fitting.verdict import verdict
from oedengine.problem.request import Request
from oedengine.results import Verified
from oedengine.run import BlockServer, Run
from oedengine.runtime import Runtime

LINE = {
    "time": {"end": 4},
    "parameters": {"a": {"guess": 1}, "b": {"guess": 2}, "bend": 0, "sigma": 0.5},
    "sensors": {"y": {"observes": "a + b * t + bend * t^2", "noise": {"sd": "sigma"}}},
    "budget": 4,
}
DECAY = {
    "time": {"end": 20},
    "parameters": {"k": {"distribution": "lognormal", "median": 0.3, "log_sd": 0.6}},
    "states": {"x": {"initial": 10, "drift": "-k * x"}},
    "sensors": {"y": {"observes": "x", "noise": {"sd": 1}}},
    "objective": {"kind": "variance"},
    "budget": 2,
}
NOISY = {
    "time": {"end": 5},
    "states": {"x": {"initial": {"distribution": "normal", "mean": 0, "sd": 1}, "drift": "-0.3 * x", "diffusion": 0.7}},
    "sensors": {"y": {"observes": "x", "noise": {"sd": 0.5}}},
    "objective": {"kind": "variance"},
}


def at(*times, **more):
    return {"readings": [{"time": time, "sensor": "y"} for time in times], **more}


def assert_keeps_its_promise(result, names=None):
    """Within three and a half standard errors."""
    assert result.delivers, result.verdict
    assert not result.failed
    for name in names or result.quantities:
        own = result.quantities[name]
        assert abs(own.realised - own.promised) < 3.5 * own.standard_error < 0.25 * own.promised
        assert abs(own.bias) < 3.5 * own.realised / result.runs**0.5
        assert abs(own.coverage - 0.95) < 3.5 * (0.95 * 0.05 / result.runs) ** 0.5


def test_a_straight_line_delivers_what_least_squares_promises():
    result = oedengine.verify(LINE, at(0, 1, 3, 4))
    loads = np.column_stack([np.ones(4), [0, 1, 3, 4]])
    assert [own.promised for own in result.quantities.values()] == pytest.approx(
        0.5 * np.sqrt(np.linalg.inv(loads.T @ loads).diagonal())
    )
    assert_keeps_its_promise(result)
    assert (result.runs, result.planned) == (500, False)
    assert result.verdict.startswith("The design delivers what it promises")


def test_without_a_design_the_plan_is_verified():
    result = oedengine.verify(LINE | {"objective": {"of": {"end": "a + 4 * b"}}}, runs=300)
    assert result.planned
    assert [(own.time, own.count) for own in result.protocols[0].readings] == [(4, 4)]
    assert_keeps_its_promise(result)


def test_a_poor_linearisation_is_found_out():
    problem = DECAY | {"parameters": {"k": {"guess": 0.3}}}
    result = oedengine.verify(problem, at(9), runs=300)
    assert not result.delivers
    assert result.quantities["k"].realised > 2 * result.quantities["k"].promised
    assert '"k"' in result.verdict
    assert_keeps_its_promise(oedengine.verify(problem, at(*[3] * 20), runs=300))


def test_another_truth_for_a_known_parameter_gives_the_bias_of_least_squares():
    times = np.array([0.0, 1, 3, 4])
    result = oedengine.verify(LINE, at(*times), runs=400, truth={"bend": 0.3, "sigma": 0.25, "b": 5})
    for own, bias in zip(result.quantities.values(), np.polyfit(times, 0.3 * times**2, 1)[::-1], strict=True):
        assert own.bias == pytest.approx(bias, abs=3.5 * own.promised / 2 / 20)
        assert np.std(own.errors) == pytest.approx(own.promised / 2, rel=0.12)
    assert not result.delivers
    assert "under this truth" in result.verdict
    assert "from bias" in result.verdict


def test_the_posterior_keeps_an_exact_promise_also_after_data():
    assert_keeps_its_promise(
        oedengine.verify(DECAY | {"objective": {"kind": "variance", "of": ["log(k)"]}}, at(2, 5), runs=400)
    )
    later = DECAY | {
        "data": [{"time": 1, "value": 4.5}],
        "objective": {"kind": "variance", "of": ["log(k)", "at(x, 3)"]},
    }
    assert_keeps_its_promise(oedengine.verify(later, at(2, 3), runs=400))


def test_a_linearised_promise_for_a_prior_is_judged_by_the_exact_posterior():
    problem = {
        "parameters": {"a": {"distribution": "normal", "mean": 0.3, "sd": 2}},
        "sensors": {"y": {"observes": "a^2", "noise": {"sd": 0.1}}},
        "solver": {"method": "linearised"},
    }
    result, grid = oedengine.verify(problem, at(0), runs=200), np.linspace(0.001, 12, 6000)
    # Only the sign is left to learn.
    plus, minus = stats.norm(0.3, 2).pdf([grid, -grid])
    exact = np.sqrt(np.trapezoid(4 * grid**2 * plus * minus / (plus + minus), grid))
    assert result.quantities["a"].realised == pytest.approx(exact, abs=3.5 * result.quantities["a"].standard_error)
    assert not result.delivers


def test_groups_covariates_late_readings_and_earlier_runs():
    problem = LINE | {
        "controls": {"dose": {"min": 0, "max": 2}, "weight": {"distribution": "uniform", "min": 1, "max": 2}},
        "sensors": {"y": {"observes": "a * weight + b * dose * t", "noise": {"sd": 0.5}, "timing_sd": 0.3}},
        "groups": {"low": {"size": 12, "controls": {"dose": 0}}, "high": {"size": 12}},
        "earlier": [{"size": 10, "controls": {"dose": 1}, "readings": [{"time": 4, "sensor": "y"}]}],
    }
    assert_keeps_its_promise(oedengine.verify(problem, at(2, 3), runs=300))


def test_late_readings_of_a_moving_state():
    problem = DECAY | {"parameters": {"k": {"guess": 0.3}}, "groups": {"all": {"size": 20}}}
    problem["sensors"] = {"y": {"observes": "x", "noise": {"sd": 0.5}, "timing_sd": 1}}
    assert_keeps_its_promise(oedengine.verify(problem, at(3, 4), runs=300))


def test_a_population():
    problem = LINE | {"random_effects": {"u": {"variance": "omega"}}, "groups": {"all": {"size": 30}}}
    problem["parameters"] = LINE["parameters"] | {"omega": {"guess": 1}, "sigma": {"guess": 0.5}}
    problem["sensors"] = {"y": {"observes": "a + u + b * t", "noise": {"sd": "sigma"}}}
    assert_keeps_its_promise(oedengine.verify(problem, at(0, 2, 4), runs=200), ["a", "b", "sigma"])


def test_a_state_with_process_noise_is_followed_by_the_filter():
    result = oedengine.verify(NOISY, at(3, 4.5), runs=200)
    assert_keeps_its_promise(result)
    assert "kalman" in result.analysis


def test_a_parameter_under_process_noise():
    states = {"x": {"initial": 0, "drift": "b - 0.3 * x", "diffusion": 0.7}}
    problem = NOISY | {"states": states, "parameters": {"b": {"guess": 1}}, "objective": {"of": ["b"]}}
    assert_keeps_its_promise(oedengine.verify(problem, at(1, 3, 5), runs=200))


def test_rivals_are_chosen_as_often_as_promised():
    models = {
        name: {"sensors": {"y": {"observes": mean, "noise": {"sd": 1}}}}
        for name, mean in (("low", "k"), ("high", "k + 2"))
    }
    problem = {
        "time": {"end": 1},
        "parameters": {"k": {"distribution": "normal", "mean": 0, "sd": 1}},
        "models": models,
    }
    result = oedengine.verify(problem, at(1), runs=300)
    assert (result.models["low"]["low"] + result.models["high"]["high"]) / 2 == pytest.approx(
        stats.norm.cdf(0.5**0.5), abs=0.08
    )


def figures(result):
    return result.model_dump(exclude={"seconds"})


class Sharing(Runtime):
    def __init__(self, request):
        super().__init__(1)
        self.server = BlockServer(Request.from_document(json.loads(json.dumps(request.document()))))

    def map_blocks(self, batch):
        return (self.server.compute(json.loads(json.dumps(batch.describe())), index) for index in range(batch.blocks))


@pytest.mark.parametrize("design", [{}, {"schedule": at(0, 1, 3, 4)}])
def test_threads_other_workers_and_resuming_change_no_digit(design):
    truth = {"b": {"distribution": "uniform", "min": 1, "max": 3}}
    request = Request.from_document(LINE | design | {"task": "verify", "runs": 600, "truth": truth})
    found, saved = [], []
    for runtime in (Runtime(1), Runtime(2), Sharing(request)):
        run = Run(request, runtime)
        saved += [json.dumps(run.checkpoint()) for progress in run.steps() if progress.phase == "simulating studies"]
        found.append(figures(run.result))
    resumed = Run(request, checkpoint=json.loads(saved[0]))
    assert sum(progress.phase == "simulating studies" for progress in resumed.steps()) == 1
    assert found[0] == found[1] == found[2] == figures(resumed.result)
    assert figures(oedengine.parse_result(resumed.result.model_dump_json())) == found[0]


def test_an_interruption_keeps_the_studies_that_are_done():
    run = Run(
        Request.from_document(LINE | {"task": "verify", "runs": 5000, "schedule": at(0, 4)}), runtime := Runtime()
    )
    for progress in run.steps():
        if progress.phase == "simulating studies":
            runtime.interrupt()
    assert 0 < run.result.runs < 5000
    assert [warning.code for warning in run.result.warnings] == ["interrupted"]


@pytest.mark.parametrize(
    ("problem", "design", "keys", "path", "words"),
    [
        (LINE, "uniform", {}, "schedule", "fractions of readings"),
        (LINE, at(1), {}, "schedule", "cannot tell"),
        (LINE, at(1, 2), {"truth": {"bent": 1}}, "truth.bent", "bend"),
        (LINE, at(1, 2), {"truth": {"sigma": -1}}, "truth", "no value or no noise"),
        (LINE, at(1, 2), {"runs": 1}, "runs", "2"),
        (NOISY | {"objective": {"kind": "variance", "of": ["x^2"]}}, at(1), {}, "objective.of[0]", "a state"),
    ],
)
def test_refusals_name_the_cause(problem, design, keys, path, words):
    with pytest.raises(ProblemError, match=words) as refusal:
        oedengine.verify(problem, design, **keys)
    assert refusal.value.errors[0].path == path


@pytest.mark.parametrize(("runs", "covered", "delivers"), [(20, 16, True), (20, 13, False), (500, 420, False)])
def test_intervals_must_miss_beyond_chance(runs, covered, delivers):
    """Honest intervals miss four times in twenty for one quantity in sixty."""
    own = Verified(promised=1, realised=1, standard_error=0.1, bias=0, coverage=covered / runs)
    assert verdict({"a": own}, runs, 0, other_truth=False)[0] is delivers
