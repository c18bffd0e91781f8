import numpy as np
import pytest
from scipy import integrate

from oedengine.expressions.function import Function
from tests.ode.tools import SCHEMES, Equations

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)


@pytest.mark.parametrize(
    ("drift", "start", "end", "value", "slope"),
    [
        # Each with its value at the end, and that value's derivative in a = 2.
        ("where(t > a, x, 0)", 1, 3, np.e, -np.e),
        ("where(t < a, 6 / a, 0) + 1", 0, 5, 11, 0),
        ("where(x > 5, -a, -0.2 * a)", 10, 10, 2, -2),
        ("where(x < 20, a * x, 0)", 1, 10, 20, 0),
        ("where(x < a, 1, -3)", 0, 9, 2, 1),
        ("1 - 3 * sign(x - a)", 2, 9, 2, 1),
        ("where(x >= a, -1, 0) + where(x < a, 2, 0)", 5, 9, 2, 1),
        ("floor(t / a)", 0, 7, 9, -6),
        ("ceil(x) * a", 0.5, 0.5, 2, 1),
        ("mod(t, a)", 0, 5, 4.5, 2),
        ("abs(t - a)", 0, 5, 6.5, -1),
        ("min(t, a) + max(t, a, 3)", 0, 4, 18.5, 2),
        ("where(floor(t) == 3, a, 0)", 0, 9, 2, 1),
        ("1.5 - floor(x / a)", 0, 9, 4, 2),
        ("where(abs(t - 250 * a) < 0.005, 100, 0)", 0, 1000, 1, 0),
        ("where((t - 250)^2 < a * 5e-5, 50, 0)", 0, 1000, 1, 0.25),
        ("where(sin(t) > 1 - a * 5e-5, 1, 0)", 0, 60, 20 * np.arccos(1 - 1e-4), 1e-3 / np.sqrt(1 - (1 - 1e-4) ** 2)),
    ],
)
def test_switches_with_closed_forms(scheme, drift, start, end, value, slope):
    found = Equations({"x": drift}, "a").path([start, 2], [end], scheme, tangents=True)
    assert found[0, 0, 0] == pytest.approx(value, rel=1e-7)
    if not (start == 2 and "sign" in drift):
        assert found[0, 2, 0] == pytest.approx(slope, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-((t - a) / 0.01)^2)", 0.01 * np.sqrt(np.pi)),
        ("exp(-(t - a)^2 / 1e-4)", 0.01 * np.sqrt(np.pi)),
        ("2^(-(t - a)^2 / 1e-4)", 0.01 * np.sqrt(np.pi / np.log(2))),
        ("tanh(1e3 * (t - a)) - tanh(1e3 * (t - a - 0.02))", 0.04),
        ("1 / (1 + exp(1e3 * (a - t))) / (1 + exp(1e3 * (t - a - 0.05)))", 0.05),
        ("1 / (1 + ((t - a) / 0.01)^20)", 0.02 * (np.pi / 20) / np.sin(np.pi / 20)),
        ("exp(-(mod(t, 250) - a / 4)^2 / 1e-4)", 0.04 * np.sqrt(np.pi)),
        ("exp(-((y - a) / 0.01)^2)", 0.01 * np.sqrt(np.pi)),
    ],
)
def test_a_narrow_smooth_pulse_is_never_stepped_over(scheme, pulse, area):
    places = np.random.default_rng(0).uniform(10, 990, 40)
    solution = Equations({"x": pulse, "y": 1}, "a").solve([0 * places, 0 * places, places], [1000], scheme, 1e-8)
    np.testing.assert_allclose(solution.values[0, 0, 0, 0], area, rtol=1e-6)


def test_sliding_ends_when_a_side_lets_go(scheme):
    """The heater holds x at 1 until the loss a t exceeds its power of 3, at t = 3 / a."""
    found = Equations({"x": "where(x < 1, 3, 0) - a * t"}, "a").path([0, 1], [2, 5], scheme, tangents=True)
    np.testing.assert_allclose(found[0, [0, 2]], [[1, -1], [0, -8]], atol=1e-7)


def test_two_states_slide_at_once_and_a_dose_ends_it(scheme):
    drift = {"x": "where(x < a, 1, -1)", "y": "where(y < x / 2 + 1, 2, -2)", "z": "x + y"}
    found = Equations(drift, "a", [("x", 5, 0.5, 0)]).path([0, 0, 0, 2], [4, 5.25, 8], scheme, tangents=True)
    np.testing.assert_allclose(found[:2, 0], [[2, 2.25, 2], [2, 2.125, 2]], rtol=1e-8)
    np.testing.assert_allclose(found[:2, 4], [[1, 1, 1], [0.5, 0.5, 0.5]], rtol=1e-7)


def test_sliding_along_a_curve(scheme):
    """Both sides push into the unit circle, and the path goes round it at the rate a."""
    push = "where(x^2 + y^2 < 1, 1, -1)"
    equations = Equations({"x": f"{push} * x - a * y", "y": f"{push} * y + a * x"}, "a")
    found = equations.path([0.5, 0, 2], [20], scheme, tangents=True)
    np.testing.assert_allclose(
        found[:, [0, 3], 0], [[np.cos(40), -20 * np.sin(40)], [np.sin(40), 20 * np.cos(40)]], 1e-6
    )


def test_a_state_that_counts_the_time_to_a_peak_depends_on_the_rates(scheme):
    drift = {"S": "-R * S * I", "I": "R * S * I - I", "T": "where(R * S > 1, 1, 0)"}
    found = Equations(drift, "R").path([0.999, 0.001, 0, 2.5], [30], scheme, tangents=True)

    def peak(rate):
        def slope(_, y):
            return [-rate * y[0] * y[1], rate * y[0] * y[1] - y[1]]

        solution = integrate.solve_ivp(
            slope, (0, 30), [0.999, 0.001], "DOP853", events=lambda _, y: rate * y[0] - 1, rtol=1e-12, atol=1e-14
        )
        return solution.t_events[0][0]

    assert found[2, 0, 0] == pytest.approx(peak(2.5), rel=1e-7)
    assert found[2, 4, 0] == pytest.approx((peak(2.5001) - peak(2.4999)) / 2e-4, rel=1e-6)


def random_drift(generator):
    def smooth():
        first, second = generator.choice(["x", "y", "a", "b", "t / 3"], 2)
        form = generator.choice(["{} * {}", "sin({} + {})", "{} - {}", "{} / (1 + ({})^2)"])
        return f"{generator.uniform(-1, 1):.2f} * ({form.format(first, second)})"

    def switched():
        level = f"{generator.choice(['x', 'y', 'x - y', 't / 3', 'x * y'])} - {generator.uniform(0.2, 1):.2f} * "
        level += generator.choice(["a", "b"])
        jumps = ["where({0} > 0, {1} - 1, {2} + 1)", "where({0} < 0, {1}, {2})"]
        form = generator.choice([*jumps, "max({0}, {1})", "abs({0}) * {1}", "0.4 * floor({0})", "-sign({0}) + {1}"])
        return form.format(level, smooth(), smooth())

    return {state: f"{switched()} + {switched()} - {state}^3 / 4" for state in "xy"}


@pytest.mark.parametrize("seed", range(25))
def test_random_models_with_switches(scheme, seed):
    generator = np.random.default_rng(seed)
    equations, times = Equations(random_drift(generator), "ab", [("x", 1.3, 0.7, 0)]), np.array([1, 2, 3.0])
    x = generator.uniform(0.3, 1.5, 4)
    found = equations.path(x, times, scheme, 1e-10, tangents=True)
    np.testing.assert_allclose(found[:, 1:], equations.differences(x, times), rtol=1e-5, atol=1e-5)
    if scheme == "explicit":
        # Euler's steps chatter along a switch, and so tend to the sliding path with an error of about one step.
        drift, point, count = Function.of(equations.nodes, equations.names, "xy"), x.copy(), 2000
        for step in range(count):
            point[:2] += drift(step / count, point) / count
        np.testing.assert_allclose(found[:, 0, 0], point[:2], atol=10 / count)


def test_a_path_that_dips_through_a_switch_and_returns_within_one_step(scheme):
    """Above 0 it falls, and below it follows t − a: so it leaves at t = 1 and is back for good at 2 a − 1."""
    found = Equations({"x": "where(x > 0, -1, t - a)", "y": "x"}, "a").path([1, 0, 1.5], [9], scheme, tangents=True)
    np.testing.assert_allclose(found[:, [0, 3], 0], [[0, 0], [0.5 - 1 / 12, -0.5]], atol=1e-8)


@pytest.mark.parametrize("rate", ["x / (1e-8 + x)", "x^2 / (1e-14 + x^2)", "x * (1e-8 + x)^-1"])
def test_a_saturated_rate_stops_at_zero(scheme, rate):
    """The fall is straight until the very end, so no error estimate sees the bend."""
    solution = Equations({"x": f"-a * {rate}"}, "a").solve([10, 2], [3, 8], scheme, 1e-6, tangents=True)
    # At zero the state is stiff, so the explicit scheme may give up there, and would hand over.
    assert solution.end(0)[0] > (7.99 if scheme == "stiff" else 4.99)
    np.testing.assert_allclose(solution.values[0, 0, [0, 2], 0, 0], [4, -3], rtol=1e-6)
    assert abs(solution.end(0)[1][0]) < 1e-6


def test_a_state_in_a_divisor_may_still_change_sign(scheme):
    found = Equations({"x": "-a * (1 + x^2) / (1 + x^2)"}, "a").path([1, 2], [3], scheme)
    assert found[0, 0, 0] == pytest.approx(-5)


@pytest.mark.parametrize("form", ["where(t > 5 and t < 5.01, {}, 0)", "((t > 5) - (t > 5.01)) * {}"])
def test_a_fast_swing_costs_nothing_while_it_is_switched_off(scheme, form):
    solution = Equations({"x": form.format("sin(314.159265 * (t - 5))")}).solve([0], [1e4], scheme)
    assert solution.values[0, 0, 0, 0, 0] == pytest.approx(0.02 / np.pi, rel=1e-7)
    assert solution.steps < 200
