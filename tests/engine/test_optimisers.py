import numpy as np
import pytest
from scipy import optimize

import oedengine
from oedengine.designs.candidates import Candidates
from oedengine.designs.feasible import FeasibleSet
from tests.engine.helpers import codes, example, line, normal, readings, sensor, study_of, weights_of


def random_set(seed):
    generator = np.random.default_rng(seed)
    limits = [{"max_rate": 1.5}, {"max_readings": 1}, {"windows": [[0.4, 1.5]]}, {"cost": 2}]
    sensors = {name: sensor("a + b * t") for name in "xyz"}
    for name in "xy":
        for limit in limits:
            sensors[name] |= limit if generator.random() < 0.5 and seed else {}
    required = [{"time": 1, "sensor": "z"}] if seed % 2 else []
    return FeasibleSet(Candidates(study_of(line(sensors=sensors, plan={"required": required}))), 4), generator


def lowest(feasible, slope):
    """Of ⟨slope, s⟩ over the set, by linear programming from the problem's own limits."""
    candidates, shape = feasible.candidates, slope.shape
    capped = np.isfinite(candidates.most_readings)
    rows = np.kron(np.diag(feasible.readings[:, 0]), np.ones(shape[1]))[capped]
    bounds = np.column_stack(
        [(candidates.lower / feasible.readings).ravel(), (candidates.upper / feasible.readings).ravel()]
    )
    return optimize.linprog(
        slope.ravel(), rows, candidates.most_readings[capped], np.ones((1, slope.size)), [1], bounds
    ).fun


@pytest.mark.parametrize("seed", range(12))
def test_projection_and_certificate_are_exact(seed):
    feasible, generator = random_set(seed)
    target, gain = generator.normal(0.1, 0.3, (3, 9)), generator.random((3, 9))
    assert feasible.best(gain) == pytest.approx(-lowest(feasible, -gain), rel=1e-9)
    found = feasible.project(target)
    assert found.sum() == pytest.approx(1, abs=1e-12)
    assert ((found >= feasible.lower - 1e-15) & (found <= feasible.upper + 1e-15)).all()
    assert ((found * feasible.readings).sum(axis=1) <= feasible.candidates.most_readings + 1e-12).all()
    # A projection is the feasible point from which no feasible direction leads nearer.
    slope = (found - target) / feasible.metric
    assert np.vdot(slope, found) == pytest.approx(lowest(feasible, slope), abs=1e-9)


@pytest.mark.parametrize("optimiser", ["projected", "spectral", "fisher-rao"])
@pytest.mark.parametrize(("name", "best"), [("ornstein-uhlenbeck", 1.850133), ("lotka-volterra", 0.063980)])
def test_every_optimiser_reaches_the_optimum(optimiser, name, best):
    result = oedengine.optimise(example(name, plan=False, solver={"optimiser": optimiser, "tolerance": 3e-4}))
    assert (result.optimiser, result.converged) == (optimiser, True)
    assert result.value == pytest.approx(best, rel=1e-3)


def test_the_gap_bounds_what_is_left_to_gain():
    early = oedengine.optimise(example("brownian-2d", plan=False, solver={"max_iterations": 2}))
    assert (early.stop_reason, early.certificate.global_, "not_converged" in codes(early)) == (
        "max_iterations",
        True,
        True,
    )
    assert 0 < early.value - 7.037937 <= early.certificate.gap


def test_the_papers_own_run():
    solver = {
        "optimiser": "projected",
        "gradient": "published",
        "samples": 1,
        "max_iterations": 15,
        "tolerance": 0,
        "step": 1,
    }
    iterates = []
    result = oedengine.optimise(example("logistic", solver=solver, plan=False), on_iterate=iterates.append)
    assert [iterate.iteration for iterate in iterates] == list(range(16))
    assert iterates[-1].weights == result.schedule.weights
    times, weights = weights_of(result)
    assert result.value > result.uniform + 0.1
    assert 2.7 < times[weights.argmax()] < 3.9
    assert "published_gradient" in codes(result)


def test_a_start_is_iteration_zero():
    iterates = []
    result = oedengine.optimise(line(plan=False), start=readings(0.5, 0.5, 1), on_iterate=iterates.append)
    assert iterates[0].value == pytest.approx(oedengine.evaluate(line(), readings(0.5, 0.5, 1)).value)
    assert result.value > iterates[0].value


def test_limits_that_cannot_absorb_the_budget():
    result = oedengine.optimise(line(sensors={"y": sensor("a + b * t", max_readings=2)}, budget=5))
    assert (result.budget, result.plan.cost, "budget_unspent" in codes(result)) == (2, 2, True)
    assert np.sum(result.schedule.weights) == pytest.approx(1)


def test_a_window_without_a_candidate_gains_one():
    times, weights = weights_of(oedengine.evaluate(line(sensors={"y": sensor("a", windows=[[0.3, 0.4]])})))
    assert times[weights[0] > 0] == pytest.approx([0.35])


def test_the_budget_multiple_is_what_uniform_needs():
    problem = example("brownian-2d", plan=False)
    result = oedengine.optimise(problem)
    assert oedengine.evaluate(problem | {"budget": result.budget_multiple}).value == pytest.approx(
        result.value, rel=1e-7
    )


def test_a_blind_sensor_and_a_swamping_term_are_named():
    problem = line(
        parameters={"a": normal(0, 1e3), "b": normal(), "c": normal()},
        objective={"kind": "variance", "of": ["1e3 * a", "b"]},
    )
    result = oedengine.optimise(problem | {"sensors": {"y": sensor("a + b * t"), "idle": sensor("c")}})
    messages = {warning.code: warning.message for warning in result.warnings}
    assert '"idle"' in messages["blind_sensor"]
    assert '"1e3 * a"' in messages["swamped"]


def rescaled(time, size, kind, method):
    return {
        "time": {"end": 8 * time, "points": 33},
        "parameters": {
            "k": {"distribution": "lognormal", "median": 0.6 / time, "log_sd": 0.3},
            "dose": normal(size, 0.2 * size),
        },
        "states": {"x": {"initial": 0, "drift": "-k * x"}},
        "inputs": [{"state": "x", "amount": "dose", "time": 0.5 * time, "duration": time}],
        "sensors": {"y": sensor("x", 0.1 * size)},
        "budget": 3,
        "objective": {"kind": kind, "of": ["x"] if kind == "variance" else None},
        "solver": {"method": method},
    }


@pytest.mark.parametrize(
    ("kind", "method"), [("information", "ensemble"), ("variance", "ensemble"), ("logdet", "linearised")]
)
def test_units_do_not_change_the_answer(kind, method):
    plain = oedengine.optimise(rescaled(1, 1, kind, method))
    for time, size in ((86_400, 1e-9), (1e-6, 1e9)):
        scaled = oedengine.optimise(rescaled(time, size, kind, method))
        np.testing.assert_allclose(scaled.schedule.weights, plain.schedule.weights, atol=2e-3)
        found, expected = ([reading.time for reading in result.plan.readings] for result in (scaled, plain))
        np.testing.assert_allclose(np.divide(found, time), expected, atol=0.02)


def test_converged_means_within_the_tolerance_on_the_method_that_scores():
    """Along chaotic paths the optimum needs another number of draws than the uniform schedule does."""
    drifts = {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
    result = oedengine.optimise(
        {
            "time": {"end": 1, "points": 21},
            "states": {
                name: {"initial": normal(25 if name == "z" else 1), "drift": drift, "diffusion": 1}
                for name, drift in drifts.items()
            },
            "sensors": {"c": sensor("x", 2)},
            "budget": 5,
            "objective": {"kind": "variance"},
            "plan": False,
            "solver": {"method": "linearised"},
        }
    )
    assert result.converged == (result.certificate.relative_gap <= 1e-4) == ("not_converged" not in codes(result))
