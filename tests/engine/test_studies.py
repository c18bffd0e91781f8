"""Whole studies, against closed forms and dense formulas that share no code with the engine."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import oedengine
from oedengine import Experiment, ProblemError
from oedengine.problem.request import Request
from oedengine.reports.spreadsheet import result_csv
from oedengine.run import BlockServer, Run
from oedengine.runtime import Runtime


def case(name, **changes):
    return json.loads((Path(__file__).parent / "studies" / f"{name}.json").read_text())["problem"] | changes


def at(*times, **more):
    return {"readings": [{"time": time} for time in times], **more}


def guesses(**values):
    return {name: {"guess": value} for name, value in values.items()}


def normal(mean, sd):
    return {"distribution": "normal", "mean": mean, "sd": sd}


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


def codes(result):
    return [warning.code for warning in result.warnings]


DECAY = {
    "time": {"end": 10},
    "parameters": guesses(a=10, k=0.4, omega=0.3, sigma=0.2),
    "random_effects": {"eta": {"sd": 1}},
    "states": {"x": {"initial": "a", "drift": "-k * exp(omega * eta) * x"}},
    "sensors": {"y": {"observes": "x", "noise": {"sd": "sigma * sqrt(x)"}}},
    "groups": {"all": {"size": 20}},
    "budget": 4,
}
TIMES = np.array([0.5, 2, 2, 7])


def decay_law(values):
    a, k, omega, sigma = values
    mean = a * np.exp(-k * TIMES)
    slope = -k * omega * TIMES * mean
    return mean, np.outer(slope, slope) + np.diag(sigma**2 * mean)


@pytest.mark.parametrize(("fisher", "blind"), [("reduced", (0, 1)), ("full", ())])
def test_a_spread_that_scales_its_effect_and_noise_in_a_state(fisher, blind):
    found = oedengine.evaluate(DECAY | {"solver": {"fisher": fisher}}, at(*TIMES))
    wanted = 20 * dense(decay_law, [10, 0.4, 0.3, 0.2], blind)
    assert found.value == pytest.approx(logdet(wanted), abs=1e-5)
    covariance = np.linalg.inv(wanted)
    assert found.correlation["a"]["k"] == pytest.approx(
        covariance[0, 1] / np.sqrt(np.prod(covariance.diagonal()[:2])), abs=1e-5
    )


@pytest.mark.parametrize(("fisher", "blind"), [("reduced", (0, 1)), ("full", ())])
def test_process_noise_and_an_unknown_start_are_each_subjects_own(fisher, blind):
    problem = {
        "time": {"end": 10},
        "parameters": guesses(level=3, k=0.6, q=0.5),
        "states": {"x": {"initial": normal(1, 0.7), "drift": "k * (level - x)", "diffusion": "q"}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 0.3}}},
        "groups": {"all": {"size": 12}},
        "solver": {"fisher": fisher},
    }

    def law(values):
        level, k, q = values
        apart, together = np.abs(TIMES[:, None] - TIMES), TIMES[:, None] + TIMES
        own = q**2 / (2 * k) * (np.exp(-k * apart) - np.exp(-k * together)) + 0.49 * np.exp(-k * together)
        return level + (1 - level) * np.exp(-k * TIMES), own + 0.09 * np.eye(4)

    wanted = logdet(12 * dense(law, [3, 0.6, 0.5], blind))
    assert oedengine.evaluate(problem, at(*TIMES)).value == pytest.approx(wanted, abs=1e-4)
    if fisher == "reduced":
        assert oedengine.optimise(problem | {"budget": 4, "solver": {"max_iterations": 2}}).plan.value < wanted


def test_a_list_with_correlated_noise():
    covariance = np.array([[1, 0.5], [0.5, 2]])
    problem = {
        "time": {"end": 3},
        "parameters": guesses(a=1, b=2, omega=0.5),
        "random_effects": {"u": {"variance": "omega"}},
        "sensors": {"pair": {"observes": ["a + u", "(b + u) * t"], "noise": {"covariance": covariance.tolist()}}},
        "groups": {"all": {"size": 5}},
    }

    def law(values):
        z = np.array([1, 1, 1, 3])
        return values[[0, 1, 0, 1]] * z, values[2] * np.outer(z, z) + np.kron(np.eye(2), covariance)

    assert oedengine.evaluate(problem, at(1, 3)).value == pytest.approx(logdet(5 * dense(law, [1, 2, 0.5])), abs=1e-6)


LINE = {
    "parameters": guesses(a=1, b=2),
    "controls": {"x": {"min": -1, "max": 1}},
    "sensors": {"y": {"observes": "a + b * x", "noise": {"sd": 1}}},
    "groups": {"all": {"size": 40, "protocols": 2}},
}


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        (normal(70, 10), 100),
        ({"distribution": "uniform", "min": 0, "max": 6}, 3),
        ({"distribution": "samples", "values": [0, 1, 1, 1]}, 3 / 16),
    ],
)
def test_a_covariate_is_averaged_over(law, variance):
    found = oedengine.evaluate(LINE | {"controls": {"x": law}}, at(0))
    assert found.precision["b"].after == pytest.approx((40 * variance) ** -0.5, rel=1e-3)
    assert found.protocols[0].controls == {}


def test_priors_on_a_population_are_updated_by_earlier_values():
    """The model is linear, so each subject's mean is one reading with variance 0.25 + 1 / count."""
    problem = {
        "parameters": {"mu": normal(0, 2)},
        "random_effects": {"u": {"sd": 0.5}},
        "sensors": {"y": {"observes": "mu + u", "noise": {"sd": 1}}},
        "earlier": [{"readings": [{"time": 0, "value": 3}, {"time": 0, "value": 4}]}],
        "groups": {"all": {"size": 6}},
    }
    before = 1 / 4 + 1 / 0.75
    found = oedengine.evaluate(problem, at(0))
    assert found.value == pytest.approx(math.log(1 + 6 / 1.25 / before) / 2, rel=1e-6)
    curved = oedengine.evaluate(problem | {"objective": {"kind": "variance", "of": ["exp(mu)"]}}, at(0))
    mean = 3.5 / 0.75 / before
    assert curved.value == pytest.approx(math.exp(2 * mean + 2 / before) / (before + 6 / 1.25), rel=0.03)


@pytest.mark.parametrize("method", ["kalman", "ensemble", "linearised"])
def test_several_runs_and_earlier_ones_agree_between_methods(method):
    problem = {
        "time": {"end": 4},
        "parameters": {"gain": normal(1, 1), "leak": normal(0, 0.5)},
        "controls": {"feed": {"min": 0, "max": 2, "steps": 2}},
        "states": {"tank": {"initial": 0, "drift": "gain * feed - leak"}},
        "sensors": {"gauge": {"observes": "tank", "noise": {"sd": 2}}},
        "earlier": [{"controls": {"feed": [1, 0]}, "readings": [{"time": 3, "value": 1.5}]}],
        "groups": {"all": {"size": 3, "protocols": 2}},
        "objective": {"kind": "variance", "of": ["tank"]},
        "solver": {"method": method},
    }
    design = {"protocols": [at(1, 4, size=2, controls={"feed": [2, 0]}), at(3, size=1, controls={"feed": [0, 1]})]}
    rows = np.array([[2, -3], [2, -1], [2, -1], [4, -4], [4, -4], [1, -3]]) / 2
    wanted = np.array([4, -4]) @ np.linalg.solve(np.diag([1, 4]) + rows.T @ rows, [4, -4])
    found = oedengine.evaluate(problem, design)
    assert found.method == method
    assert found.value == pytest.approx(
        wanted, abs=1e-6 + 4 * math.hypot(found.standard_error, found.discretisation_error)
    )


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


def late(sd, size):
    sensor = {"observes": "a * exp(-(t - 5)^2)", "noise": {"sd": 1}, "timing_sd": sd}
    return {
        "time": {"end": 10},
        "parameters": guesses(a=1),
        "sensors": {"y": sensor},
        "groups": {"all": {"size": size}},
    }


def test_the_objective_is_averaged_over_the_timing():
    """One reading's log variance is 2 (t − 5)². Many subjects' information is that of the average reading."""
    assert oedengine.evaluate(late(0.3, 1), at(5.5)).value == pytest.approx(2 * (0.25 + 0.09), rel=1e-3)
    assert oedengine.evaluate(late(0.3, 4000), at(5)).value == pytest.approx(-math.log(4000 / 1.36**0.5), abs=2e-3)


def test_a_late_sample_keeps_away_from_a_cliff():
    sensor = {"observes": "a * where(t < 6, t, 0.5)", "noise": {"sd": 1}, "timing_sd": 0.4}

    def value(time):
        inside = integrate.quad(lambda t: -2 * math.log(t) * stats.norm.pdf(t, time, 0.4), 2, 6)[0]
        return inside - 2 * math.log(0.5) * stats.norm.sf(6, time, 0.4)

    plan = oedengine.optimise(late(0, 1) | {"sensors": {"y": sensor}}).plan
    assert value(plan.readings[0].time) < min(map(value, np.linspace(4, 6, 41))) + 0.03
    assert plan.value == pytest.approx(value(plan.readings[0].time), abs=0.01)


def test_the_timing_of_a_tracked_subject():
    problem = {
        "time": {"end": 10},
        "states": {"x": {"initial": 0, "diffusion": 1}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 1}, "timing_sd": 0.5}},
        "objective": {"kind": "variance"},
    }
    wanted = integrate.quad(lambda t: (10 - t * t / (t + 1)) * stats.norm.pdf(t, 3, 0.5), 0, 6)[0]
    assert oedengine.evaluate(problem, at(3)).value == pytest.approx(wanted, rel=1e-4)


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
    assert (found.reached, codes(found)) == (False, ["unreachable"])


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


SPARSE = DECAY | {"budget": 2, "controls": {"scale": {"min": 0.5, "max": 2}}, "solver": {"max_iterations": 4}}
SPARSE |= {"groups": {"all": {"size": 20, "protocols": 2}}}
SPARSE |= {"states": {"x": {"initial": "a * scale", "drift": "-k * exp(omega * eta) * x"}}}


@pytest.fixture(scope="module")
def sparse():
    return oedengine.optimise(SPARSE)


def test_a_plan_scores_the_same_as_an_object_as_json_and_as_a_table(sparse, tmp_path):
    (tmp_path / "plan.csv").write_text(result_csv(sparse))
    (tmp_path / "result.json").write_text(sparse.model_dump_json())
    for design in (sparse.plan, sparse.plan.model_dump(), tmp_path / "plan.csv", tmp_path / "result.json"):
        assert oedengine.evaluate(SPARSE, design).value == pytest.approx(sparse.plan.value, abs=1e-8)
    assert oedengine.parse_result(sparse.model_dump_json()) == sparse


def test_every_time_in_a_window_is_as_good_as_claimed(sparse):
    protocols = sparse.plan.model_dump()["protocols"]
    cut = [own | {"readings": [one | {"count": 0.99 * one["count"]} for one in own["readings"]]} for own in protocols]
    worst = oedengine.evaluate(SPARSE, {"protocols": cut}).value
    first, *rest = protocols[0]["readings"]
    assert first["window"][1] > first["window"][0]
    for time in np.linspace(*first["window"], 4):
        moved = [first | {"count": first["count"] - 1}, first | {"count": 1, "time": time}, *rest]
        design = {"protocols": [protocols[0] | {"readings": moved}, *protocols[1:]]}
        assert oedengine.evaluate(SPARSE, design).value <= worst + 1e-8


def numbers(result):
    return result.model_dump(exclude={"seconds": True, "history": {"__all__": {"seconds"}}})


def test_a_search_resumed_at_every_step_ends_the_same(sparse):
    request, checkpoint, iterations = Request.from_document(SPARSE), None, []
    while True:
        run = Run(request, checkpoint=checkpoint and json.loads(json.dumps(checkpoint)))
        progress = next((own for own in run.steps() if own.phase != "setup"), None)
        if progress is None:
            break
        checkpoint = run.checkpoint()
        iterations += [progress.iterate.iteration] if progress.iterate else []
    assert numbers(run.result) == numbers(sparse)
    assert iterations == list(range(sparse.iterations + 1))


def test_starts_that_another_process_computes_change_no_digit(sparse):
    request, shared = Request.from_document(SPARSE), []

    class Elsewhere(Runtime):
        def map_blocks(self, batch):
            shared.append(terms := json.loads(json.dumps(batch.describe())))
            return (BlockServer(request).compute(terms, index) for index in range(batch.blocks))

    run = Run(request, Elsewhere())
    list(run.steps())
    assert shared
    assert numbers(run.result) == numbers(sparse)


def test_a_time_limit_still_gives_an_allowed_design():
    found = oedengine.optimise(case("infusion-limit", solver={"time_limit": 1e-9}))
    assert (found.stop_reason, found.converged) == ("time_limit", False)
    assert "breaks_limits" not in codes(oedengine.evaluate(case("infusion-limit"), found.plan))


def test_the_answer_reads_like_a_protocol(sparse):
    text, sizes = str(sparse), [own.size for own in sparse.plan.protocols]
    assert sum(sizes) == 20
    assert sizes == sorted(sizes, reverse=True)
    assert all(words in text for words in ("20 subjects", "Protocols", "scale", "Shrinkage", "starts"))
    assert sparse.report().count('class="plot"') == len(sizes) + 1


def test_a_baseline_that_identifies_too_little_is_not_compared():
    found = oedengine.optimise(LINE, compare_with=at(0))
    assert (found.comparison, codes(found)) == (None, ["not_compared"])


def test_events_are_copied_for_each_run():
    """The tank is emptied whenever it holds 1, so a feed of 3 leaves 3 · gain − 2, and one of 0.5 never fills it."""
    problem = {
        "time": {"end": 1},
        "parameters": {"gain": normal(0.85, 0.02)},
        "controls": {"feed": {"min": 0, "max": 3}},
        "states": {"tank": {"initial": 0, "drift": "gain * feed"}},
        "events": [{"when": "tank > 1", "set": {"tank": 0}}],
        "sensors": {"gauge": {"observes": "tank^2", "noise": {"sd": 0.05}}},
        "groups": {"all": {"size": 2, "protocols": 2}},
    }
    design = {"protocols": [at(1, size=1, controls={"feed": feed}) for feed in (3, 0.5)]}
    slopes = np.array([2 * 0.55 * 3, 2 * 0.425 * 0.5]) * 0.02 / 0.05
    found = oedengine.evaluate(problem, design)
    assert (found.method, found.value) == ("ensemble", pytest.approx(math.log(1 + slopes @ slopes) / 2, rel=0.03))


def test_a_design_that_breaks_a_limit_is_scored_with_a_warning():
    found = oedengine.evaluate(case("infusion-limit"), at(2, 4, 8, controls={"rate": [120, 0, 0]}))
    messages = [warning.message for warning in found.warnings if warning.code == "breaks_limits"]
    assert '"rate"' in messages[0]
    assert "level <= 8" in messages[1]


def test_one_subject_gains_the_new_figures():
    problem = {
        "time": {"end": 2},
        "parameters": guesses(a=1, b=-2),
        "sensors": {"y": {"observes": "a + b * t", "noise": {"sd": 1}}},
    }
    found = oedengine.optimise(problem | {"budget": 2}, compare_with=at(0.5, 1.5))
    assert found.plan.protocols[0].readings == found.plan.readings
    assert found.plan.precision["b"].relative == pytest.approx(0.5**0.5 / 2)
    assert found.plan.precision["a"].power == pytest.approx(stats.norm.cdf(1 - 1.959964) + stats.norm.cdf(-2.959964))
    assert found.correlation["a"]["b"] == pytest.approx(-(0.5**0.5))
    assert found.comparison.efficiency == pytest.approx(2, rel=1e-4)


def test_the_correlation_of_tracked_states():
    states = {"x": {"initial": normal(0, 1), "drift": "v"}, "v": {"initial": normal(0, 1), "diffusion": 1}}
    problem = {"time": {"end": 1}, "states": states, "sensors": {"y": {"observes": "x", "noise": {"sd": 1}}}}
    prior = np.array([[7 / 3, 1.5], [1.5, 2]])
    after = np.linalg.inv(np.linalg.inv(prior) + np.diag([1, 0]))
    wanted = after[0, 1] / math.sqrt(after[0, 0] * after[1, 1])
    assert oedengine.evaluate(problem, at(1)).correlation["x"]["v"] == pytest.approx(wanted)


def test_one_subject_is_simulated_and_replanned_under_its_controls():
    problem = {
        "time": {"end": 4},
        "parameters": {"k": normal(1, 0.1)},
        "controls": {"feed": {"min": 0, "max": 9}},
        "states": {"x": {"initial": 0, "drift": "k * feed"}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 1}, "cost": 0}},
        "resources": {"arm": {"sensors": ["y"], "cost": 2}},
        "budget": 5,
    }
    found = oedengine.simulate(problem, at(4, controls={"feed": 7}))
    assert found.signal["x"][-1] == pytest.approx(28 * found.signal["k"][-1])
    with pytest.raises(ProblemError, match="must be fixed"):
        Experiment(problem)
    experiment = Experiment(problem | {"controls": {"feed": 7}})
    experiment.record(1, None, 7.2)
    assert (experiment.budget_left, experiment.next_reading().time) == (3, 4)
    experiment.record(4, None, 28)
    assert experiment.next_reading() is None


@pytest.mark.parametrize(
    ("problem", "task", "words"),
    [
        (LINE | {"constraints": ["x > 2"]}, "optimise", 'no setting of the controls was found that meets "x > 2"'),
        (LINE | {"constraints": ["x + 1"]}, "check", "is not a test"),
        (LINE | {"groups": {"all": {"size": 9}}}, "optimise", 'can identify "a", "b"'),
        (LINE | {"plan": False}, "check", "plan: cannot be false"),
        (LINE | {"solver": {"optimiser": "spectral"}}, "check", "solver.optimiser"),
        (LINE | {"total_budget": 39}, "check", "the fewest subjects with the fewest readings cost 40"),
        (LINE | {"budget": 0.5}, "check", "the cheapest reading costs 1"),
        (
            LINE | {"parameters": guesses(a=1, b=0), "constraints": [{"power": 0.8, "of": "b"}]},
            "check",
            "expected to be 0",
        ),
        (DECAY | {"solver": {"method": "ensemble"}}, "check", 'differ by random effects; use "linearised"'),
        (DECAY | {"objective": {"running": 1}}, "check", "objective.running"),
        (DECAY | {"objective": {"of": ["eta"]}}, "check", "moves with no unknown that the subjects share"),
        (DECAY, "simulate", "follows a single subject"),
        (DECAY | {"random_effects": {"eta": {"variance": "omega - 1"}}}, "check", "random_effects.eta.variance: at"),
        (
            DECAY | {"sensors": {"y": {"observes": "x * t", "noise": {"relative_sd": "sigma"}}}},
            "optimise",
            "add a small sd",
        ),
        (
            case("warfarin", correlations=[{"between": ["eta_CL", "eta_V"], "covariance": 0.05}]),
            "check",
            "not positive definite",
        ),
    ],
)
def test_what_cannot_work_is_named(problem, task, words):
    with pytest.raises(ProblemError) as caught:
        getattr(oedengine, task)(problem)
    assert words in str(caught.value)


TANK = {
    "time": {"end": 30, "unit": "h"},
    "controls": {"weight": 70, "size": 1, "feed": {"min": 0, "max": 1, "steps": 2}},
    "sensors": {"conc": {}},
}


def read(tmp_path, text, problem=TANK, reader=oedengine.read_earlier):
    (tmp_path / "runs.csv").write_text(text)
    return reader(tmp_path / "runs.csv", problem)


def test_earlier_subjects_come_from_a_table(tmp_path):
    text = (
        "ID;Weight;control.size;feed[0];feed[1];time (min);conc\n7;61,5;2;0;1;120;8,1\n;;;;;480;4,6\n9;80;;;;120;6,5\n"
    )
    first, second = read(tmp_path, text)
    assert first["controls"] == {"weight": 61.5, "size": 2, "feed": [0, 1]}
    assert first["readings"] == [
        {"time": 2, "sensor": "conc", "value": 8.1},
        {"time": 8, "sensor": "conc", "value": 4.6},
    ]
    assert second == {"controls": {"weight": 80}, "readings": [{"time": 2, "sensor": "conc", "value": 6.5}]}


def test_a_table_without_time_has_a_run_in_each_row(tmp_path):
    runs = read(tmp_path, "x,y\n-1,0.5\n-1,0.7\n1,3\n", LINE)
    assert [(run["controls"]["x"], run["readings"][0]["value"]) for run in runs] == [(-1, 0.5), (-1, 0.7), (1, 3)]
    design = read(tmp_path, "x,size\n-1,10\n1,30\n", LINE, oedengine.read_schedule)
    assert oedengine.evaluate(LINE, design).value == pytest.approx(-math.log(4 * 10 * 30))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("subject,weight,time,conc\nA,60,1,2\nA,61,2,2\n", "differ from line 2"),
        ("subject,feed[1],time,conc\nA,1,1,2\n", "one for each step"),
        ("subject,time,conc\nA,1,2\nA,2,3\nTotal,3,5\n", "row of totals"),
        ("subject,size,time\nA,1.5,1\n", "whole number"),
        ("subject,height,time,conc\nA,1.7,1,2\n", 'unknown column "height"'),
    ],
)
def test_a_bad_table_of_subjects_is_named(tmp_path, text, words):
    with pytest.raises(ProblemError, match=words):
        read(tmp_path, text)
