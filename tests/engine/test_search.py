"""Candidate times, kinks, robustness, and the figures that a summary's sentences rest on."""

import json
import math
import re

import numpy as np
import pytest

import oedengine
from audit.oracles.outcomes import Noise, Outcomes
from oedengine import ProblemError
from oedengine.problem.request import Request
from oedengine.run import Run
from tests.engine.helpers import codes, example, line, lognormal, normal, readings, sensor
from tests.engine.test_faults import CASES


def guessed(observes, end, budget, sd=0.1, **guesses):
    parameters = {name: {"guess": guess} for name, guess in guesses.items()}
    return {"time": {"end": end}, "parameters": parameters, "sensors": {"y": sensor(observes, sd)}, "budget": budget}


def times_of(plan):
    return [reading.time for reading in plan.readings for _ in range(reading.count)]


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("rate", [0.77, 1e3, 1e5])
def test_a_decay_is_read_at_its_own_time_scale(rate):
    result = oedengine.optimise(guessed("A * exp(-k * t)", 10, 2, A=2, k=rate))
    assert times_of(result.plan) == pytest.approx([0, 1 / rate], rel=0.01)
    assert [burst.time for burst in result.support] == pytest.approx([0, 1 / rate], rel=0.02)
    best = -math.log((2 / (rate * math.e)) ** 2 / 0.1**4)
    assert result.value - result.certificate.gap_at_all_times - 1e-6 <= best <= result.value
    assert "No schedule at any times" in words(result)


def test_a_fast_phase_after_a_late_dose_is_found():
    states = {"x": {"initial": 0, "drift": "-k * x"}}
    problem = guessed("x", 1000, 1, k=50) | {"states": states, "inputs": [{"state": "x", "amount": 1, "time": 333}]}
    assert times_of(oedengine.optimise(problem).plan) == pytest.approx([333.02], abs=2e-4)


def test_only_the_search_adds_times():
    problem, iterates = guessed("A * exp(-k * t)", 10, 2, A=2, k=30), []
    result, grid = oedengine.optimise(problem, on_iterate=iterates.append), oedengine.check(problem).times
    assert len(grid) == 121 < len(result.schedule.times)
    assert {len(iterate.weights[0]) for iterate in iterates} == {121}
    assert oedengine.evaluate(problem).value == result.uniform
    assert oedengine.evaluate(problem, {"weights": [[1] * 121]}).schedule.times == grid
    assert oedengine.evaluate(problem, result.schedule).value == pytest.approx(result.value, rel=1e-12)
    listed = oedengine.optimise(problem | {"time": {"end": 10, "at": grid}})
    assert (listed.schedule.times, listed.certificate.gap_at_all_times) == (grid, None)


def test_too_fast_a_wave_is_warned_of():
    result = oedengine.optimise(guessed("A * cos(2 * pi * t)", 3000.5, 1, A=1) | {"plan": False})
    assert ("coarse_candidates" in codes(result), result.certificate.gap_at_all_times) == (True, None)


@pytest.mark.parametrize("name", ["kink-at-a-lag", "kink-at-the-end-of-an-infusion"])
def test_a_plan_keeps_clear_of_a_guessed_kink(name):
    problem = CASES[f"faults-{name}"]["problem"]
    guess, kink = next((key, value["guess"]) for key, value in problem["parameters"].items())
    result = oedengine.optimise(problem)
    assert result.certificate.excluded == [pytest.approx((0.98 * kink, 1.02 * kink))]
    for reading in result.plan.readings:
        assert reading.window[1] <= 0.9 * kink + 1e-9 or reading.window[0] >= 1.1 * kink - 1e-9
    assert result.robustness[guess] > 0.7
    assert codes(result) == ({"clear_of_kink"} if guess == "lag" else set())


def test_a_threshold_in_a_state_is_a_kink():
    states = {"x": {"initial": 1, "drift": "where(x < 20, mu * x, 0)"}}
    result = oedengine.optimise(guessed("x", 10, 2, mu=0.5) | {"states": states})
    assert times_of(result.plan) == pytest.approx([math.log(20) / 0.55] * 2, rel=1e-4)


def test_robustness_is_the_efficiency_against_the_best_plan():
    result = oedengine.optimise(guessed("A * exp(-k * t)", 10, 2, A=2, k=1))
    # Readings at 0 and 1 have the D-efficiency k exp(1 − k). The rival is found to a gap of 4%.
    assert result.robustness == pytest.approx({"A": 1, "k": 0.9 * math.exp(0.1)}, abs=0.02)


def test_a_required_reading_on_a_kink_is_warned_of():
    problem = CASES["faults-kink-at-a-lag"]["problem"] | {"budget": 3, "plan": {"required": [{"time": 0.755}]}}
    result = oedengine.optimise(problem)
    assert result.robustness["lag"] < 0.01
    (warning,) = result.warnings
    assert (warning.code, "from 0.675 to 0.825" in warning.message) == ("fragile", True)


def test_a_nearly_singular_plan_can_be_scored_as_it_is_printed():
    problem = CASES["faults-time-of-peak"]["problem"] | {"budget": 10}
    result = oedengine.optimise(problem)
    rows = re.findall(r"^ +([\d.]+) +y +(\d+) ", str(result), re.M)
    printed = {"readings": [{"time": time, "count": count} for time, count in rows]}
    assert oedengine.evaluate(problem, printed).value == pytest.approx(result.plan.value, rel=0.01)
    with pytest.raises(ProblemError, match="only at exactly the right times"):
        oedengine.evaluate(problem, readings(0.2, 3.9))


def test_every_time_in_a_window_is_as_good_as_claimed():
    problem = guessed("A * t * (1 + 0.2 * cos(40 * t)) + B", 10, 4, A=1, B=1)
    result = oedengine.optimise(problem)

    def logdet(times):
        rows = np.column_stack([times * (1 + 0.2 * np.cos(40 * times)), np.ones(len(times))])
        return np.linalg.slogdet(rows.T @ rows)[1]

    times = np.array(times_of(result.plan))
    for reading in result.plan.readings:
        for time in np.linspace(*reading.window, 50):
            assert logdet(times) - logdet(np.where(times == reading.time, time, times)) <= -2.02 * math.log(0.99)


def test_a_printed_window_lies_inside_the_true_one():
    result = oedengine.optimise(CASES["faults-window-on-a-wave"]["problem"])
    late = float(re.search(r" to ([\d.]+)", str(result))[1])
    assert 0.5 * result.plan.readings[0].window[1] < late <= result.plan.readings[0].window[1]


def test_a_plan_is_compared_with_evenly_spaced_readings():
    problem = guessed("A * exp(-k * t)", 10, 4, A=2, k=1) | {"plan": {"min_gap": 0.3}}
    result = oedengine.optimise(problem)
    count = result.plan.even.readings
    fewer, enough = (oedengine.evaluate(problem, readings(*(np.arange(n) + 0.5) * 10 / n)) for n in (count - 1, count))
    assert enough.value <= result.plan.value < fewer.value
    assert f"it would take {count} readings to do as well: {count / 4:.3g} times the budget" in words(result)


def test_a_plan_far_below_its_schedule_says_so():
    problem = guessed("A * exp(-k * t)", 10, 6, A=2, k=1) | {"plan": {"min_gap": 1}}
    result = oedengine.optimise(problem)
    assert result.plan.efficiency == pytest.approx(math.exp((result.value - result.plan.value) / 2), rel=1e-5)
    assert f"would do as well for {result.plan.efficiency:.0%} of its cost" in words(result)


def test_a_run_without_time_claims_nothing_that_it_did_not_measure():
    run = Run(Request.from_document(example("compartment")))
    for _ in run.steps():
        run.runtime.interrupt()
    result = run.result
    assert (result.budget_multiple, result.plan.even, result.plan.efficiency, result.robustness) == (*[None] * 3, {})
    assert "not worked out" in words(result)
    assert not re.search("only|evenly", words(result), re.I)


@pytest.mark.parametrize(("of", "advice"), [(["log(a)", "b"], ['"log(b)"']), (["log(a)", "log(b)"], [])])
def test_no_warning_advises_the_logarithm_of_a_logarithm(of, advice):
    parameters = {"a": lognormal(1, 0.5), "b": lognormal(1, 0.01)}
    problem = line(parameters=parameters, objective={"kind": "variance", "of": of})
    messages = " ".join(warning.message for warning in oedengine.evaluate(problem, readings(1)).warnings)
    assert re.findall(r'such as ("[^"]*")', messages) == advice


def test_a_fast_phase_is_not_called_invisible():
    parameters = {"k": lognormal(1e4), "b": normal()}
    problem = line(parameters=parameters, sensors={"y": sensor("exp(-k * t) + b * t")})
    assert codes(oedengine.evaluate(problem, readings(1))) == set()


def weekly(rate, budget):
    time = {"end": 70, "at": list(range(0, 71, 7))}
    return line(time=time, sensors={"y": sensor("a + b * t", max_rate=rate)}, budget=budget)


def test_a_rate_that_just_misses_the_listed_times_is_named():
    result = oedengine.optimise(weekly(0.142857, 9))
    messages = {warning.code: warning.message for warning in result.warnings}
    assert "write 1/7." in messages["gap_just_missed"]
    assert "only 6 of 9" in messages["plan_unspent"]
    assert "sensors.y.max_rate (0.142857)" in messages["plan_unspent"]
    exact = oedengine.optimise(weekly("1/7", 9))
    assert (exact.plan.cost, exact.warnings) == (9, [])


def test_a_fraction_is_a_number_everywhere():
    problem = line(time={"end": "3/2"}, parameters={"a": normal("-1/4", "1 / 2"), "b": "1/8"}, budget="9/3")
    stored = json.loads(oedengine.evaluate(problem, {"readings": [{"time": "1/4"}]}).model_dump_json())
    assert (stored["problem"]["time"]["end"], stored["schedule"]["times"]) == (1.5, [0.25])
    assert stored["problem"]["parameters"] == {"a": normal(-0.25, 0.5), "b": 0.125}


@pytest.mark.parametrize(("text", "cause"), [("1/0", "divides by 0"), ("1/2/3", "a number"), ("-1/2", "greater")])
def test_a_bad_fraction_is_refused(text, cause):
    with pytest.raises(ProblemError, match=f"budget.*{cause}"):
        oedengine.check(line(budget=text))


def test_a_phase_that_has_died_away_does_not_spoil_the_rest():
    problem = guessed("A * exp(-k1 * t) + B", 10, 2, A=1, k1=100, B=1) | {"objective": {"of": ["A"]}}
    assert oedengine.evaluate(problem, readings(0, 0.7)).precision["A"].after == pytest.approx(0.1 * math.sqrt(2))
    assert min(oedengine.optimise(problem).robustness.values()) > 0.95


SPENT = r"% +([\d.]+) (?:only|to ([\d.]+))"
PEAK = "s * (exp(-e * log(a / e) / (a - e)) - exp(-a * log(a / e) / (a - e)))"


def test_the_height_of_a_peak_is_read_at_the_peak_alone():
    problem = CASES["faults-time-of-peak"]["problem"] | {"budget": 6, "objective": {"kind": "variance", "of": [PEAK]}}
    result = oedengine.optimise(problem)
    assert times_of(result.plan) == pytest.approx([math.log(4.298 / 0.05884) / (4.298 - 0.05884)] * 6)
    assert result.plan.value == pytest.approx(1 / 6)
    printed = oedengine.evaluate(problem, readings(re.search(r"at t = ([\d.]+)\.", str(result))[1], count=6))
    assert (printed.value, codes(printed)) == (pytest.approx(1 / 6, rel=1e-3), {"singular"})


def test_a_rounded_singular_optimum_is_scored():
    design = {"readings": [{"time": 0.1791, "count": 61}, {"time": 3.567, "count": 39}]}
    result = oedengine.evaluate(CASES["faults-time-of-peak"]["problem"], design)
    assert (result.value, codes(result)) == (pytest.approx(0.0002814, rel=1e-3), {"singular"})


def test_an_event_is_a_kink():
    problem = guessed("x", 10, 1, r=0.5) | {"states": {"x": {"initial": 1, "drift": "r * x"}}}
    result = oedengine.optimise(problem | {"events": [{"when": "x > 50", "set": {"x": "0.01 * x"}}]})
    assert result.certificate.excluded == [pytest.approx((math.log(50) / 0.51, math.log(50) / 0.49))]


@pytest.mark.parametrize("limits", [{"max_rate": 1}, {}])
def test_a_limited_sensor_reads_a_fast_phase(limits):
    problem = guessed("y", 1000, 2, k=5000) | {"sensors": {"y": sensor("exp(-k * t)", **limits)}}
    times = times_of(oedengine.optimise(problem | {"plan": {"replicates": False}}).plan)
    assert times[0] == pytest.approx(2e-4, rel=0.01)


def test_a_fast_phase_is_found_under_process_noise():
    states = {
        "u": {"initial": normal()},
        "v": {"initial": 0, "drift": "50 * (u * exp(-20 * t) - v)", "diffusion": 1e-3},
    }
    problem = {"time": {"end": 1000}, "states": states, "sensors": {"y": sensor("v")}, "objective": {"of": ["u"]}}
    assert times_of(oedengine.optimise(problem).plan) == pytest.approx([math.log(2.5) / 30], rel=1e-3)


def test_a_burst_is_spent_over_its_own_times_alone():
    result = oedengine.optimise(guessed("A * exp(-k * t)", 120, 2, A=1, k=0.77) | {"plan": False})
    spans = [[float(end or start) for end in (start, end)] for start, end in re.findall(SPENT, str(result))]
    assert spans == [[0, 0], pytest.approx([1 / 0.77] * 2, rel=0.1)]


def test_a_search_that_close_times_slow_down_needs_no_warning():
    linear = {
        "states": ["a", "b", "c"],
        "drift": [[-158.5, -365.9, 0], [819.1, -829.4, 0], [0, 4766, -5192]],
        "diffusion_covariance": np.diag([1.881e6, 3.414e7, 1.439e7]).tolist(),
        "initial_covariance": np.diag([1384, 11810, 14390]).tolist(),
    }
    sensors = {"y": sensor("c", 98.64), "z": sensor("0.8117 * a + 0.4598 * b + 0.9043 * c", 1.869)}
    objective = {"kind": "logdet", "of": ["b"]}
    problem = {"time": {"end": 0.02336}, "linear": linear, "sensors": sensors, "objective": objective, "budget": 2}
    result = oedengine.optimise(problem | {"plan": False})
    assert (result.converged, result.warnings) == (True, [])
    assert result.certificate.relative_gap <= 0.01
    # The best schedule on the grid alone scores 8.1045.
    assert result.value < 8.1


def test_a_small_sampled_plan_leaves_a_basin_that_takes_two_moves():
    parameters = {"A": {"distribution": "gamma", "shape": 129.2, "scale": 0.2053}, "w": normal(0.4323, 0.04384)}
    sensors = {"y": sensor("A * exp(-0.03956 * t) * cos(w * t)", 2.302)}
    problem = {"time": {"end": 71.84}, "parameters": parameters, "sensors": sensors, "budget": 3}
    plan = oedengine.optimise(problem | {"objective": {"kind": "variance", "of": ["log(A)", "log(w)"]}}).plan
    # By the outcomes' density, readings at 0, 0 and 10.41 score 0.00377, and those at 0, 13.2 and 16.9 score 0.00395.
    assert plan.value < 1.01 * 0.00377


@pytest.mark.parametrize("keys", [{}, {"groups": {"all": {"size": 1}}}], ids=["alone", "as a study"])
def test_a_guess_whose_slope_has_faded_needs_no_reading(keys):
    """The rate shows neither at the start nor on the plateau, where the readings are K exp(−b) and K."""
    problem = guessed("K * exp(-b * exp(-r * t))", 24, 3, K=5, b=2, r=0.7)
    found = oedengine.optimise(problem | {"objective": {"kind": "variance", "of": ["K / b"]}} | keys)
    slopes = np.linalg.solve([[np.exp(-2), 1], [-5 * np.exp(-2), 0]], [1 / 2, -5 / 4])
    assert found.plan.value == pytest.approx(0.01 * np.square(slopes) @ [1 / 2, 1], rel=2e-3)
    assert min(found.robustness.values()) > 0.9


def test_robustness_finds_the_trough_of_a_wave():
    """An error of 10% moves the phase by a whole turn, but a quarter of it leaves nothing."""
    found = oedengine.optimise(guessed("sin(w * t)", 31.5, 1, w=2))
    assert found.robustness["w"] < 0.15
    assert "keeps as little as" in words(found)


def test_weights_from_a_finer_search_ask_for_their_times():
    problem = guessed("exp(-k * t)", 100, 2, k=30)
    with pytest.raises(oedengine.ProblemError, match="pass its whole schedule"):
        oedengine.evaluate(problem, {"weights": oedengine.optimise(problem).schedule.weights})


def test_plans_are_ranked_on_the_atoms_that_the_best_need():
    sensors = {"y": {"observes": "123.4 + 1.716 * t - c * t^2", "noise": {"sd": 0.8656, "relative_sd": 0.06715}}}
    parameters = {"c": {"distribution": "gamma", "shape": 19.6, "scale": 0.001218}}
    time = {"end": 143.8, "at": [36.98, 77.66, 80.18, 84.71, 86.15, 143.8]}
    plan = oedengine.optimise({"time": time, "parameters": parameters, "sensors": sensors, "budget": 2}).plan
    # By the outcomes' density. The next best, at 86.15 and 143.8, gives 3.095.
    assert plan.value == pytest.approx(3.1498, abs=0.01)


def test_a_plan_for_a_frequency_heeds_the_rare_outcomes_that_leave_two_modes():
    problem = {"time": {"end": 6276}, "parameters": {"w": lognormal(0.002489, 0.08704)}, "budget": 3}
    problem |= {"sensors": {"y": sensor("9.173 * sin(w * t)", 1.036)}, "objective": {"kind": "variance", "of": ["w"]}}
    z = np.linspace(-6, 6, 2001)[:, None]
    w, chances = 0.002489 * np.exp(0.08704 * z), np.exp(-(z[:, 0] ** 2) / 2)
    signals = 9.173 * np.sin(w * times_of(oedengine.optimise(problem).plan))
    # Readings at 3687, 5335 and 5936 seem best without those outcomes, and leave 3.87e-10.
    assert Outcomes(signals, chances, Noise(1.036)).summary(w)[0] < 3.55e-10


def test_readings_spend_nothing_on_a_phase_that_is_gone():
    problem = guessed("A * exp(-k1 * t) + B * exp(-k2 * t)", 1800, 4, A=1, B=1, k1=60, k2=0.0015)
    problem["objective"] = {"kind": "logdet", "of": ["B", "k2"]}
    times = np.array([0.45, 0.5, 600, 700])
    rows = np.exp(-0.0015 * times) * [np.ones(4), -times] / 0.1
    assert oedengine.evaluate(problem, readings(*times)).value == pytest.approx(-np.linalg.slogdet(rows @ rows.T)[1])


def test_a_far_edge_of_a_window_holds_where_the_loss_bends_down():
    problem = guessed("3.288 * exp(-k * t)", 9185, 6, k=0.001509) | {"plan": {"min_gap": 328.8}}
    plan = oedengine.optimise(problem).plan
    times = np.array(times_of(plan))
    for time, edges in zip(times, (reading.window for reading in plan.readings), strict=True):
        own, *moved = (np.square(t * np.exp(-0.001509 * t)) for t in (time, *edges))
        assert own - min(moved) < 0.0105 * np.square(times * np.exp(-0.001509 * times)).sum()


def test_a_singular_optimum_on_a_plateau_is_certified():
    problem = guessed("x", 137.4, 8, 0.2003, A=3.52, centre=55.76, width=2.459)
    problem["states"] = {"x": {"initial": 0, "drift": "A / width * exp(-((t - centre) / width)**2)"}}
    result = oedengine.optimise(problem | {"objective": {"kind": "variance", "of": ["log(A)"]}})
    assert (codes(result), result.converged) == (set(), True)
    assert result.value == pytest.approx((0.2003 / 3.52) ** 2 / (8 * math.pi), rel=1e-3)


def test_a_singular_plan_is_not_called_robust_for_the_candidates_in_a_fast_phase():
    problem = guessed("A * exp(-k1 * t) + B * exp(-k2 * t)", 4268, 3, 1.3e-4, A=0.0096, B=0.0149, k1=0.243, k2=0.00108)
    result = oedengine.optimise(problem | {"objective": {"kind": "variance", "of": ["A / B"]}})
    # Three times determine the ratio only at exactly these guesses.
    assert result.robustness["A"] < 0.05
    assert "keeps under 1% of its efficiency" in " ".join(str(result).split())
    assert "keeps under 1% of" in result.warnings[0].message


def test_a_plan_at_the_edge_of_a_faded_slope_keeps_the_value_it_was_found_with():
    """Its first readings come just late enough to need nothing of the fast phase. Any sooner, the variance is 577."""
    problem = guessed("x", 45.53, 5, 53.32, A=400.8, B=420.8, k1=65.4, k2=0.1397)
    states = {"u": {"initial": "A", "drift": "-k1 * u"}, "x": {"initial": "A + B", "drift": "-k1 * u - k2 * (x - u)"}}
    keys = {"objective": {"kind": "variance", "of": ["log(B)"]}, "plan": {"required": [{"time": 45.53}]}}
    result = oedengine.optimise(problem | keys | {"states": states})
    plan = result.plan
    rows = [[1, -own.time] * np.exp([-0.1397 * own.time]) for own in plan.readings for _ in range(own.count)]
    slow = np.array(rows) * 420.8 / 53.32
    assert plan.value == pytest.approx(np.linalg.inv(slow.T @ slow)[0, 0], rel=1e-3)
    assert (plan.value < 0.007, codes(result)) == (True, set())


def test_a_search_leaves_a_nearly_singular_start():
    """Each budget starts from the last one's schedule, whose two times by the step are then pooled."""
    step = "A * 0.886226925452758 * (erf((t - centre) / width) + erf(centre / width))"
    problem = guessed(step, 6.128, {"reach": 1.624836093587318e-08}, 0.001084, A=0.02953, centre=2.726, width=0.09906)
    result = oedengine.optimise(problem | {"objective": {"kind": "variance", "of": ["A / centre"]}})
    assert (result.reached, result.plan.cost) == (True, 4)
