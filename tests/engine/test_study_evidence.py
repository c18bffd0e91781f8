"""What stands beside a study's plan: its bound, its robustness, and its warnings."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import oedengine
from tests.engine.helpers import codes, normal
from tests.engine.study_tools import DECAY, LINE, at, case, guesses, logdet

QUADRATIC = LINE | {"parameters": guesses(a=1, b=1, c=1)}
QUADRATIC |= {"sensors": {"y": {"observes": "a + b * x + c * x^2", "noise": {"sd": 1}}}}


@pytest.mark.parametrize(
    ("kind", "shares", "criterion"),
    [
        ("logdet", [1 / 3, 1 / 3, 1 / 3], logdet),
        ("variance", [1 / 4, 1 / 2, 1 / 4], lambda fisher: np.trace(np.linalg.inv(fisher))),
        ("eigenvalue", [1 / 5, 3 / 5, 1 / 5], lambda fisher: 1 / np.linalg.eigvalsh(fisher)[0]),
    ],
)
def test_the_bound_is_the_best_share_of_subjects(kind, shares, criterion):
    """Seven runs cannot be split as the classical optima on −1, 0 and 1 are."""
    rows = np.vander([-1, 0, 1], 3)
    least = criterion(7 * rows.T @ np.diag(shares) @ rows)
    found = oedengine.optimise(
        QUADRATIC | {"groups": {"all": {"size": 7, "protocols": 3}}, "objective": {"kind": kind}}
    )
    assert found.certificate.global_
    assert found.plan.value - found.certificate.gap <= least
    # The smooth stand-in for an eigenvalue costs the bound up to 0.07%.
    assert found.plan.value - found.certificate.gap == pytest.approx(least, rel=1e-3 if kind == "eigenvalue" else 1e-6)


def test_the_bound_finds_an_optimum_between_the_points_of_its_grid():
    sensors = {"y": {"observes": "exp(-k * x)", "noise": {"sd": 1}}}
    problem = {"parameters": guesses(k=37.3), "controls": {"x": {"min": -0.001, "max": 1}}, "sensors": sensors}
    start = at(0, controls={"x": 1 / 37.3})
    found = oedengine.optimise(problem | {"groups": {"all": {"size": 2}}}, start=start)
    assert found.plan.value - found.certificate.gap == pytest.approx(
        2 * math.log(37.3 * math.e) - math.log(2), abs=1e-5
    )
    assert "No design is better" in str(found)


def test_no_design_of_a_sparse_population_beats_the_bound():
    times = [0.5, 2, 5, 9]
    problem = DECAY | {"time": {"end": 10, "at": times}, "budget": 2, "groups": {"all": {"size": 3, "protocols": 3}}}
    found, values = oedengine.optimise(problem), []
    for sets in itertools.combinations_with_replacement([(0.5, 0.5), (0.5, 2), (0.5, 5), (0.5, 9)], 3):
        if len(set(sets)) > 1:
            values.append(oedengine.evaluate(problem, {"protocols": [at(*own, size=1) for own in sets]}).value)
    assert found.certificate.global_
    assert found.plan.value - found.certificate.gap <= found.plan.value <= min(values) + 1e-9
    assert found.certificate.gap < 0.2


def test_too_many_protocols_leave_the_count_of_starts():
    found = oedengine.optimise(case("warfarin-optimum"))
    assert (found.certificate.global_, found.certificate.gap) == (False, 0)
    assert "starts led to a design this good" in str(found)


def one_reading(observes, end, **parameters):
    return {
        "time": {"end": end},
        "parameters": guesses(**parameters),
        "sensors": {"y": {"observes": observes, "noise": {"sd": 1}}},
        "groups": {"all": {"size": 3}},
    }


@pytest.mark.parametrize("power", [1, 4, 12])
def test_robustness_is_the_efficiency_beside_the_best_rival(power):
    """The information on k is (k t)^2p exp(−2 (k t)^p) / k², so the best time is 1 / k."""
    found = oedengine.optimise(one_reading(f"exp(-(k * t)^{power})", 4, k=0.5))
    wanted = min(factor ** (2 * power) * math.exp(2 - 2 * factor**power) for factor in (0.9, 1.1))
    assert found.robustness["k"] == pytest.approx(wanted, abs=0.01)
    assert ("fragile" in codes(found)) == (wanted < 0.5)


def test_robustness_finds_the_trough_of_a_wave():
    """An error of 10% moves the phase by a whole turn, but a quarter of it leaves nothing."""
    found = oedengine.optimise(one_reading("sin(w * t)", 31.5, w=2))
    assert found.robustness["w"] < 0.15
    assert "fragile" in codes(found)


def test_a_plan_keeps_clear_of_a_guessed_lag():
    problem = one_reading("where(t > lag, exp(-3 * (t - lag)), 0)", 8, lag=1)
    found = oedengine.optimise(problem)
    assert found.plan.readings[0].time == pytest.approx(1.1, abs=0.005)
    assert codes(found) >= {"clear_of_kink"}
    # Beside a rival who reads 2% after the lag, whether that is 0.9 or 1.
    assert found.robustness["lag"] == pytest.approx(math.exp(-6 * (0.2 - 0.018) + 6 * (0.1 - 0.02)), abs=0.03)


def test_draws_at_which_the_model_fails_are_left_out():
    problem = {
        "parameters": {"a": {"guess": normal(2.2, 1)}},
        "random_effects": {"u": {"sd": 1}},
        "sensors": {"y": {"observes": "a * sqrt(a) + u", "noise": {"sd": 1}}},
        "groups": {"all": {"size": 8}},
    }
    found = oedengine.optimise(problem)
    wanted = stats.truncnorm(-2.2, np.inf, 2.2).expect(lambda a: -math.log(8 * 2.25 * a / 2))
    assert found.value == pytest.approx(wanted, abs=0.005)
    assert "1.4% of the draws" in next(own.message for own in found.warnings if own.code == "failed_draws")
    with pytest.raises(oedengine.ProblemError, match="16% of the draws fail"):
        oedengine.optimise(problem | {"parameters": {"a": {"guess": normal(1, 1)}}})


def test_particles_hand_runs_without_process_noise_to_the_ensemble():
    problem = LINE | {"parameters": {"a": normal(0, 1), "b": 0}, "solver": {"method": "particle"}}
    found = oedengine.evaluate(problem | {"groups": {"all": {"size": 3}}}, at(0))
    assert (found.method, codes(found)) == ("ensemble", {"other_method"})
    assert found.value == pytest.approx(math.log(4) / 2, rel=5e-3)


def test_a_plan_that_lives_on_a_trace_of_the_signal_says_so():
    problem = one_reading("exp(-k * t)", 40, k=0.5)
    for limit, warnings in (({}, {"faint_signal"}), ({"lower_limit": 0.01}, set())):
        problem["sensors"]["y"]["noise"] = {"distribution": "lognormal", "log_sd": 0.2} | limit
        assert codes(oedengine.optimise(problem)) - {"fragile"} == warnings
