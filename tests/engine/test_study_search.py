"""The search for a whole study, against optima that are known."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import oedengine
from oedengine import ProblemError
from tests.engine.helpers import codes, normal
from tests.engine.study_tools import DECAY, LINE, case, guesses, late, logdet


@pytest.mark.parametrize("method", ["kalman", "zakai", "particle"])
def test_a_control_and_a_resource_with_process_noise(method):
    problem = {
        "time": {"end": 2, "at": [0, 1, 2]},
        "controls": {"gain": {"min": 0.2, "max": 1}},
        "states": {"x": {"initial": normal(0, 1), "diffusion": 1}},
        "sensors": {"near": {"observes": "gain * x", "noise": {"sd": 1}}, "far": {"observes": "x", "noise": {"sd": 3}}},
        "resources": {"arm": {"sensors": ["near", "far"], "max_readings": 1}},
        "budget": 3,
        "objective": {"kind": "variance"},
        "solver": {"method": method},
    }
    plan = oedengine.optimise(problem).plan
    assert [(own.time, own.sensor, own.count) for own in plan.readings] == [(2, "near", 1)]
    assert plan.protocols[0].controls == {"gain": 1}
    assert plan.value == pytest.approx(0.75, abs=0.01 + 4 * plan.standard_error)


def test_a_late_sample_keeps_away_from_a_cliff():
    sensor = {"observes": "a * where(t < 6, t, 0.5)", "noise": {"sd": 1}, "timing_sd": 0.4}

    def value(time):
        inside = integrate.quad(lambda t: -2 * math.log(t) * stats.norm.pdf(t, time, 0.4), 2, 6)[0]
        return inside - 2 * math.log(0.5) * stats.norm.sf(6, time, 0.4)

    plan = oedengine.optimise(late(0, 1) | {"sensors": {"y": sensor}}).plan
    assert value(plan.readings[0].time) < min(map(value, np.linspace(4, 6, 41))) + 0.03
    assert plan.value == pytest.approx(value(plan.readings[0].time), abs=0.01)


@pytest.mark.parametrize(("fee", "total"), [(9, 300), (1, 100), (50, 2000)])
def test_a_total_budget_trades_subjects_against_readings(fee, total):
    problem = {
        "parameters": guesses(mu=1),
        "random_effects": {"u": {"sd": 0.5}},
        "sensors": {"y": {"observes": "mu + u", "noise": {"sd": 1}}},
        "groups": {"all": {"size": {"min": 2, "max": 500}, "cost": fee}},
        "total_budget": total,
        "objective": {"kind": "variance"},
    }
    plan = (found := oedengine.optimise(problem)).plan
    assert f"of the total budget of {total:,}" in str(found)
    assert plan.value == pytest.approx(min((0.25 + 1 / n) / (total // (fee + n)) for n in range(1, 60)), rel=1e-6)
    assert plan.total_cost <= total


def test_a_total_budget_is_shared_between_groups():
    groups = {
        name: {"size": {"min": 1, "max": 99}, "cost": fee, "controls": {"x": x}}
        for name, fee, x in (("placebo", 0, 0), ("drug", 8, 1))
    }
    problem = LINE | {"groups": groups, "budget": 1, "total_budget": 120, "objective": {"kind": "variance", "of": "b"}}
    assert [own.size for own in oedengine.optimise(problem).plan.protocols] == [30, 10]


def test_a_target_among_the_constraints_binds_while_the_objective_serves_another():
    """With n of 40 at x = 1 and the rest at 0, var a = 1 / (40 − n) and var b = var a + 1 / n."""
    problem = LINE | {"controls": {"x": {"values": [0, 1]}}, "objective": {"kind": "variance", "of": "a"}}
    found = oedengine.optimise(problem | {"constraints": [{"relative": 0.2, "of": "b"}]})
    least = next(n for n in range(1, 40) if 1 / n + 1 / (40 - n) <= 0.16)
    assert [own.size for own in found.plan.protocols] == [40 - least, least]
    assert "target_missed" in codes(oedengine.optimise(problem | {"constraints": [{"relative": 0.01, "of": "b"}]}))


def test_the_least_budget_for_a_relative_error():
    problem = {
        "time": {"end": 2},
        "parameters": guesses(b=1),
        "sensors": {"y": {"observes": "b * t", "noise": {"sd": 1}}},
    }
    found = oedengine.optimise(problem | {"budget": {"reach": {"relative": 0.07}}})
    assert (found.reached, found.plan.cost) == (True, math.ceil(1 / (4 * 0.07**2)))


def test_a_target_that_differences_between_subjects_put_out_of_reach():
    problem = {
        "parameters": guesses(mu=1),
        "random_effects": {"u": {"sd": 1}},
        "sensors": {"y": {"observes": "mu + u", "noise": {"sd": 1}}},
        "groups": {"all": {"size": 4}},
        "budget": {"reach": {"relative": 0.4}},
    }
    found = oedengine.optimise(problem)
    assert (found.reached, codes(found)) == (False, {"unreachable"})


def test_a_mixture_keeps_its_equation():
    problem = {
        "parameters": guesses(a=1, b=1, c=1, d=1),
        "controls": {name: {"min": 0, "max": 1} for name in "uvw"},
        "constraints": ["u + v + w == 1"],
        "sensors": {"y": {"observes": "a * u + b * v + c * w + d * u * v", "noise": {"sd": 1}}},
        "groups": {"all": {"size": 4, "protocols": 4}},
    }
    plan = oedengine.optimise(problem).plan
    assert plan.value == pytest.approx(math.log(16), abs=1e-4)
    assert [sum(own.controls.values()) for own in plan.protocols] == pytest.approx([1] * 4, abs=1e-6)


def test_a_plan_keeps_gaps_clinic_hours_and_required_readings():
    hours = {"from": 1, "to": 3, "every": 4}
    limits = {"groups": {"all": {"size": 20, "windows": hours}}, "plan": {"min_gap": 0.7, "required": [{"time": 9}]}}
    times = [own.time for own in oedengine.optimise(DECAY | limits).plan.readings]
    assert len(times) == 4
    assert 9 in times
    assert all(1 <= time % 4 <= 3 for time in times)
    assert min(np.diff(times)) >= 0.7 - 1e-12


def test_devices_are_placed_together_with_a_control():
    sites = [0.1, 0.3, 0.5, 0.9]
    sensor = {"observes": "a * t + b * x * power", "noise": {"sd": 1}, "sites": {"x": sites}, "permanent": True}
    problem = {
        "time": {"end": 2, "at": [1, 2]},
        "parameters": guesses(a=1, b=1),
        "sensors": {"probe": sensor},
        "budget": 2,
    }
    plan = oedengine.optimise(problem | {"controls": {"power": {"min": 1, "max": 3}}}).plan
    rows = [np.array([[t, 3 * x] for x in pair for t in (1, 2)]) for pair in itertools.combinations(sites, 2)]
    assert plan.value == pytest.approx(min(logdet(own.T @ own) for own in rows))
    assert plan.cost == 2


def test_the_time_of_a_dose_is_a_control():
    problem = {
        "time": {"end": 10, "at": [10]},
        "parameters": guesses(k=0.25),
        "controls": {"when": {"min": 0, "max": 10}},
        "states": {"x": {"initial": 0, "drift": "-k * x"}},
        "inputs": [{"state": "x", "amount": 1, "time": "when"}],
        "sensors": {"y": {"observes": "x", "noise": {"sd": 1}}},
    }
    assert oedengine.optimise(problem).plan.protocols[0].controls["when"] == pytest.approx(6, abs=0.01)


def test_steps_that_have_passed_keep_their_values():
    problem = case("infusion-limit", data=[{"time": 2, "value": 2.5}], budget=3)
    with pytest.raises(ProblemError, match='needs a "value"'):
        oedengine.optimise(problem)
    problem["controls"]["rate"]["value"] = [25, 0, 0]
    found = oedengine.optimise(problem | {"solver": {"max_iterations": 2}})
    assert found.plan.protocols[0].controls["rate"][0] == 25
    assert "past_controls" in codes(found)
