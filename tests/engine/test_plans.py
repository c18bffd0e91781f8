from itertools import combinations_with_replacement, product

import numpy as np
import pytest

import oedengine
from oedengine import ProblemError
from oedengine.journal import Journal
from oedengine.plans import joint, planner
from oedengine.plans.rules import Rules
from oedengine.problem.request import Request
from oedengine.solving.choice import choose_method
from oedengine.solving.context import Context
from tests.engine.helpers import codes, example, line, normal, readings, sensor, study_of

WAVES = {"y": "a * cos({0} * t) + b * sin({1} * t)", "z": "a * t - b * exp(-{1} * t)"}


def small_problem(seed):
    generator = np.random.default_rng(seed)
    rates, costs = generator.uniform(0.5, 4, 2).round(2), [1, int(generator.integers(1, 3))]
    sensors = {
        name: sensor(text.format(*rates), 0.5, cost=cost)
        for (name, text), cost in zip(WAVES.items(), costs, strict=True)
    }
    kind = ("variance", "logdet")[seed % 2]
    return (
        line(time={"end": 2, "at": [0, 0.4, 0.8, 1.2, 1.6, 2]}, sensors=sensors, budget=4, objective={"kind": kind}),
        rates,
        costs,
    )


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_small_plans_equal_exhaustive_search(seed, enumerating, monkeypatch):
    problem, (first, second), costs = small_problem(seed)
    t = np.array(problem["time"]["at"])
    rows = (
        np.concatenate(
            [np.column_stack([np.cos(first * t), np.sin(second * t)]), np.column_stack([t, -np.exp(-second * t)])]
        )
        / 0.5
    )
    values = []
    for chosen in (list(chosen) for size in (2, 3, 4) for chosen in combinations_with_replacement(range(12), size)):
        if sum(costs[row // 6] for row in chosen) <= 4:
            covariance = np.linalg.inv(np.diag([1, 4]) + rows[chosen].T @ rows[chosen])
            values.append(np.linalg.slogdet(covariance)[1] if seed % 2 else np.trace(covariance))
    if not enumerating:
        monkeypatch.setattr(planner.Lattice, "all_plans", lambda lattice, limit: None)
    assert oedengine.optimise(problem).plan.value == pytest.approx(min(values), rel=1e-9)


def limited_problem(seed):
    generator = np.random.default_rng(seed)

    def maybe(chance=0.35, **limit):
        return limit if generator.random() < chance else {}

    sensors = {}
    for name, text in WAVES.items():
        opens = round(generator.uniform(0, 0.9), 2)
        sensors[name] = sensor(
            text.format(*generator.uniform(0.5, 4, 2).round(2)), 0.5, cost=float(generator.choice([0.7, 1, 2]))
        )
        sensors[name] |= (
            maybe(windows=[[opens, 1.1], [1.53, 1.9]])
            | maybe(max_rate=2.3)
            | maybe(max_readings=int(generator.integers(1, 4)))
        )
    plan = (
        maybe(min_gap=0.31)
        | maybe(replicates=bool(generator.integers(2)))
        | maybe(required=[{"time": 1.03, "sensor": "y"}])
    )
    time = {"end": 2, "at": np.linspace(0, 2, 11).tolist()} if seed % 2 else {"end": 2, "points": 11}
    kind = str(generator.choice(["information", "variance", "logdet"]))
    problem = line(
        time=time,
        sensors=sensors,
        plan=plan,
        budget=round(generator.uniform(2, 12), 1),
        objective={"kind": kind} | maybe(running=1),
    )
    if seed % 3 == 0:
        problem["states"] = {
            name: {"initial": law, "drift": f"-{name}", "diffusion": 0.5}
            for name, law in problem.pop("parameters").items()
        }
    return problem | ({"solver": {"method": "ensemble", "samples": 256, "max_iterations": 5}} if seed % 15 == 4 else {})


@pytest.mark.parametrize("seed", range(45))
def test_every_plan_keeps_every_limit(seed):
    problem = limited_problem(seed)
    result, settings = oedengine.optimise(problem), problem["plan"]
    plan = result.plan
    assert plan.cost == pytest.approx(
        sum(problem["sensors"][item.sensor]["cost"] * item.count for item in plan.readings)
    )
    assert plan.cost <= problem["budget"] + 1e-9
    for name, limits in problem["sensors"].items():
        own = [item for item in plan.readings if item.sensor == name]
        gap = max(settings.get("min_gap", 0), 1 / limits.get("max_rate", np.inf))
        assert (np.diff([item.time for item in own]) >= max(gap - 1e-12, 1e-6)).all()
        assert sum(item.count for item in own) <= limits.get("max_readings", np.inf)
        if "max_rate" in limits or not settings.get("replicates", "min_gap" not in settings):
            assert all(item.count == 1 for item in own)
        for item in own:
            early, late = item.window
            assert any(
                first - 1e-12 <= early <= item.time <= late <= last + 1e-12
                for first, last in limits.get("windows", [[0, 2]])
            )
    for required in settings.get("required", []):
        assert any((item.time, item.sensor) == (required["time"], required["sensor"]) for item in plan.readings)
    if "at" in problem["time"]:
        assert {item.time for item in plan.readings} <= set(result.schedule.times)
        if result.method == "kalman" and not any("max_rate" in limits for limits in problem["sensors"].values()):
            lead = (plan.value - result.value) * (1 if result.objective == "information" else -1)
            assert result.certificate.global_
            # A running objective is integrated to 0.1%, on nodes that differ between the two.
            assert lead <= result.certificate.gap + (1e-3 if "running" in problem["objective"] else 1e-12) * abs(
                plan.value
            )


TWO = [{"time": 1}, {"time": 1.2}]


@pytest.mark.parametrize(
    ("plan", "limits", "other"),
    [
        ({"required": TWO, "min_gap": 0.5}, {}, "plan.min_gap"),
        ({"required": TWO}, {"max_rate": 1}, "sensors.y.max_rate"),
        ({"required": TWO}, {"max_readings": 1}, "sensors.y.max_readings"),
        ({"required": TWO}, {"windows": [[0, 1.1]]}, "sensors.y.windows"),
        ({"required": TWO}, {"cost": 2}, "budget"),
        ({"required": [{"time": 1}, {"time": 1}], "replicates": False}, {}, "plan.replicates"),
    ],
)
def test_contradictions_name_both_limits(plan, limits, other):
    with pytest.raises(ProblemError, match=f"plan.required.*clash.*{other}"):
        oedengine.check(line(plan=plan, sensors={"y": sensor("a + b * t", **limits)}))


@pytest.mark.parametrize(
    ("problem", "needed"), [(example("compartment", budget=2), "a budget of 3"), (line(budget=0.5), "costs 1")]
)
def test_too_small_a_budget_says_what_is_needed(problem, needed):
    result = oedengine.optimise(problem)
    assert result.plan is None
    assert needed in next(warning.message for warning in result.warnings if warning.code == "budget_too_small")


@pytest.mark.parametrize("name", ["compartment", "logistic"])
def test_a_window_costs_a_hundredth_of_the_budget(name):
    problem = example(name)
    plan = [item.model_dump() for item in oedengine.optimise(problem).plan.readings]

    def loss(changed):
        return oedengine.compare(problem, {"readings": plan}, {"readings": changed}).advantage

    allowed = loss([item | {"count": 0.99} for item in plan])
    for index, side in product(range(len(plan)), (0, 1)):
        moved = [item | {"time": item["window"][side]} if item is plan[index] else item for item in plan]
        assert 0.8 * allowed < loss(moved) < (1.001 if name == "compartment" else 1.1) * allowed


def test_a_large_budget_piles_up():
    plan = oedengine.optimise(line(budget=100_001, objective={"kind": "logdet"})).plan
    assert [(item.time, item.count) for item in plan.readings] in ([(0, 50_000 + k), (2, 50_001 - k)] for k in (0, 1))


@pytest.mark.parametrize(("plan", "budget"), [(False, 4.75), (True, 5)])
def test_reach_finds_the_least_budget(plan, budget):
    problem = example("two-sensors", budget={"reach": 0.05}, plan=plan)
    result = oedengine.optimise(problem)
    assert (result.reached, result.budget) == (True, pytest.approx(budget, rel=2e-4))
    assert (result.plan or result).value <= 0.05
    assert oedengine.evaluate(problem, result.schedule).value == result.value


def test_reach_with_samples():
    result = oedengine.optimise(example("logistic", budget={"reach": 1.2}))
    assert result.plan.value >= 1.2 > oedengine.optimise(example("logistic", budget=result.budget - 1)).plan.value


@pytest.mark.parametrize(
    ("sensors", "best"),
    [({"y": sensor("a", max_readings=3), "z": sensor("b", max_readings=4)}, 1 / 4 + 1 / 5), ({"y": sensor("a")}, 1)],
)
def test_what_cannot_be_reached_is_said_plainly(sensors, best):
    problem = line(
        parameters={"a": normal(), "b": normal()},
        sensors=sensors,
        budget={"reach": 0.1},
        objective={"kind": "variance"},
    )
    result = oedengine.optimise(problem)
    assert (result.reached, "unreachable" in codes(result)) == (False, True)
    assert result.value == pytest.approx(best, rel=1e-3)


def test_a_protocol_is_compared_on_common_random_numbers():
    result = oedengine.optimise(example("logistic"), compare_with=readings(3))
    protocol = oedengine.evaluate(example("logistic"), readings(3))
    assert result.comparison.standard_error < 0.5 * np.hypot(protocol.standard_error, result.plan.standard_error) + 1e-4
    assert result.comparison.advantage == pytest.approx(result.plan.value - protocol.value, abs=1e-3)


def test_a_crowd_of_readings_with_a_gap_is_as_good_as_the_best_by_hand():
    """For a slope, the best 80 readings are packed against the end. Each alone matters too little to be tied down."""
    problem = {"time": {"end": 100}, "parameters": {"b": normal()}, "sensors": {"y": sensor("b * t", 500)}}
    plan = oedengine.optimise(
        problem | {"budget": 80, "plan": {"min_gap": 0.5}, "objective": {"kind": "variance"}}
    ).plan
    times = 100 - 0.5 * np.arange(80)
    assert plan.value == pytest.approx(1 / (1 + times @ times / 500**2), rel=1e-4)
    assert np.diff([reading.time for reading in plan.readings]).min() >= 0.5 - 1e-9
    assert plan.readings[0].window == (0, 100)
    # Moving the last reading to t may lose a hundredth of the sum of squares.
    assert plan.readings[-1].window[0] == pytest.approx((100**2 - times @ times / 100) ** 0.5, abs=0.5)


def test_times_move_together_to_the_optimum_of_a_running_objective():
    problem = example("ornstein-uhlenbeck", budget=3)
    context = Context(
        Request.from_document(problem), study := study_of(problem), Journal(), choose_method(study), float
    )
    rules, method = Rules.of(context.candidates), context.scorer.base
    moved = joint.descend(method, rules, [(0, time, 1) for time in (1.0, 1.5, 4.0)], 3000)
    value = oedengine.evaluate(problem, {"readings": [{"time": time} for _, time, _ in moved]}).value
    assert value == pytest.approx(oedengine.optimise(problem).plan.value, rel=1e-5)
