import numpy as np
import pytest

import oedengine
from oedengine import ProblemError
from oedengine.methods.base import EstimateOptions
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.gaussian.linearised import Linearised
from tests.engine.gaussian_tools import build, reading, riccati, some_counts
from tests.engine.helpers import codes, example, line, lognormal, normal, readings, sensor
from tests.engine.noisy import SPRING, noisy

E = {"kind": "eigenvalue"}


def polynomial(observes, reach):
    guesses = {name: {"guess": 1} for name in "abc" if name in observes}
    time = {"start": -reach, "end": reach}
    return {"time": time, "parameters": guesses, "sensors": {"y": sensor(observes)}, "objective": E, "budget": 10}


def test_a_linear_model_has_the_eigenvalue_of_its_closed_form():
    rows = np.array([[1, 0.5], [1, 2]]) / 0.8
    expected = np.linalg.eigvalsh(np.linalg.inv(np.diag([1, 4]) + rows.T @ rows))[-1]
    for method in ("kalman", "linearised"):
        found = oedengine.evaluate(line(objective=E, solver={"method": method}), readings(0.5, 2))
        assert found.value == pytest.approx(expected, rel=1e-12)


def test_process_noise_and_a_running_weight_agree_with_a_plain_riccati_solver():
    covariance, integral = riccati(
        lambda t: np.array([[0, 1], [-1, -0.4]]),
        lambda t: np.diag([0, 0.25]),
        0.09 * np.eye(2),
        [(1.2, reading([1, 0], 0.16))],
        2,
        lambda t, covariance: np.linalg.eigvalsh(covariance)[-1],
    )
    problem = noisy(SPRING, objective=E | {"running": 1, "final": 2})
    expected = integral + 2 * np.linalg.eigvalsh(covariance)[-1]
    assert oedengine.evaluate(problem, readings(1.2)).value == pytest.approx(expected, rel=3e-4)


TWINS = line(parameters={"a": normal(), "b": normal()}, sensors={"y": sensor("a"), "z": sensor("b")}, objective=E)
DECAY = line(parameters={"a": lognormal(), "b": lognormal()}, sensors={"y": sensor("a * exp(-b * t)")}, objective=E)


@pytest.mark.parametrize(
    ("kind", "problem"), [(Kalman, TWINS), (Kalman, noisy(SPRING, "eigenvalue", 1)), (Linearised, DECAY)]
)
def test_the_gain_is_the_slope_of_the_stand_in_even_where_the_eigenvalue_is_repeated(kind, problem):
    method = build(kind, problem)
    counts = np.ones((2, 9)) if problem is TWINS else some_counts(method) + 0.01
    found, exact = (method.estimate(counts, EstimateOptions(gain)) for gain in (True, False))
    assert exact.value <= found.value <= exact.value * (1 + method.study.objective.smoothing) + 1e-15
    for place in np.ndindex(counts.shape):
        nudge = np.zeros(counts.shape)
        nudge[place] = 1e-6
        less, more = (method.estimate(counts + side * nudge, EstimateOptions()).value for side in (-1, 1))
        assert found.gain[place] == pytest.approx((less - more) / 2e-6, rel=1e-5, abs=1e-8)


# On [−1, 1] the quadratic's weights are 1/5, 3/5, 1/5, with λ = 5. On [−r, r] with r ≥ √2 the weights at the ends are
# (r² − 1) / r⁴ together, and λ = r² / (r² − 1) is repeated.
@pytest.mark.parametrize(
    ("observes", "reach", "best"),
    [("a + b * t", 1, 1), ("a + b * t + c * t^2", 1, 5), ("a + b * t + c * t^2", 2, 4 / 3)],
)
def test_known_optima_lie_within_the_certificate(observes, reach, best):
    found = oedengine.optimise(polynomial(observes, reach))
    assert (found.converged, found.certificate.global_, codes(found)) == (True, True, set())
    assert best / 10 - 1e-12 <= found.value <= best / 10 + found.certificate.gap < best / 10 * 1.001
    assert "Largest eigenvalue" in str(found)


@pytest.mark.parametrize(
    ("method", "problem"),
    [("ensemble", DECAY), ("zakai", example("double-well")), ("particle", example("double-well"))],
)
def test_sampled_methods_say_that_they_cannot_serve(method, problem):
    with pytest.raises(ProblemError, match='cannot score eigenvalue; use "linearised"'):
        oedengine.check(problem | {"objective": E, "solver": {"method": method}})
    assert "cannot score eigenvalue" in oedengine.check(problem | {"objective": E}).warnings[0].message


def test_simulations_are_refused_by_name():
    runs = {"parameters": {"a": [1, 2]}, "outputs": {"x": [[1], [2]]}}
    problem = {"time": {"end": 1, "at": [1]}, "simulations": runs, "sensors": {"y": sensor("x")}, "objective": E}
    with pytest.raises(ProblemError, match=r"objective\.kind: .*cannot score eigenvalue"):
        oedengine.check(problem)
