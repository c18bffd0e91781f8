import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, linalg

from oedengine.expressions.function import Function
from oedengine.expressions.graph import FUNCTIONS
from oedengine.ode import batch, factors
from oedengine.ode.doses import Doses
from oedengine.ode.equations import RESIDUE
from oedengine.ode.kernel.frame import Action, Status
from oedengine.ode.solver import Settings, Start
from oedengine.runtime import Runtime, Stopped
from tests.ode.tools import SCHEMES, Equations


def radau(equations, x, times, tolerance=1e-11, floor=1e-16):
    drift = Function.of(equations.nodes, equations.names, equations.names)
    size = equations.size
    return integrate.solve_ivp(
        lambda t, y: drift(float(t), np.append(y, x[size:])),
        (0, times[-1]),
        x[:size],
        "LSODA",
        times,
        rtol=tolerance,
        atol=floor,
    ).y


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_order_is_five_for_states_and_sensitivities(scheme):
    """x′ = −a (1 + t) x² has x = 1 / (1 + a (t + t² / 2)). Empty doses fix the steps, as any error is allowed."""
    counts, errors = np.array([64, 128, 256]), []
    for count in counts:
        stops = [("x", 2 * step / count, 0, 0) for step in range(1, count)]
        found = Equations({"x": "-a * (1 + t) * x^2"}, ["a"], stops).path([1, 1.5], [2], scheme, 1e9, tangents=True)
        errors.append(np.abs(found[0, [0, 2], 0] - [1 / 7, -4 / 49]))
    orders = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    # At these steps the next term of the error is still up to a fifth of the leading one; finer steps meet rounding.
    np.testing.assert_allclose(orders, 5, atol=0.3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_dense_output_has_order_four(scheme):
    counts, errors, times = np.array([16, 32, 64]), [], np.linspace(1, 2, 1001)
    for count in counts:
        stops = [("x", 2 * step / count, 0, 0) for step in range(1, count)]
        found = Equations({"x": "6 * t^5"}, [], stops).path([0], times, scheme, 1e9)
        errors.append(np.abs(found[0, 0] - times**6).max())
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(5, abs=0.15)


ROBERTSON = {"a": "-k * a + 1e4 * b * c", "b": "k * a - 1e4 * b * c - 3e7 * b^2", "c": "3e7 * b^2"}
HIRES = {
    "a": "-1.71 * a + 0.43 * b + 8.32 * c + 0.0007",
    "b": "1.71 * a - 8.75 * b",
    "c": "-10.03 * c + 0.43 * d + 0.035 * e",
    "d": "8.32 * b + 1.71 * c - 1.12 * d",
    "e": "-1.745 * e + 0.43 * f + 0.43 * g",
    "f": "-k * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g",
    "g": "k * f * h - 1.81 * g",
    "h": "-k * f * h + 1.81 * g",
}
VAN_DER_POL = {"x": "v", "v": "k * (1 - x^2) * v - x"}


@pytest.mark.parametrize(
    ("drift", "x", "times"),
    [
        (ROBERTSON, [1, 0, 0, 0.04], np.logspace(-3, 7, 11)),
        (HIRES, [1, 0, 0, 0, 0, 0, 0, 0.0057, 280], np.linspace(10, 321.8122, 9)),
        (VAN_DER_POL, [2, 0, 1000], np.linspace(100, 3000, 12)),
    ],
)
def test_standard_stiff_problems(drift, x, times):
    equations = Equations(drift, ["k"])
    found = equations.path(x, times, "stiff", 1e-9, tangents=True)
    np.testing.assert_allclose(found[:, 0], radau(equations, np.array(x), times), rtol=1e-6)
    up, down = (radau(equations, np.array([*x[:-1], x[-1] * factor]), times) for factor in (1.0001, 0.9999))
    scale = np.abs(up - down).max(axis=1, keepdims=True)
    # The reference's own error, a hundred times its tolerance, is divided by the step of the differences.
    np.testing.assert_allclose(found[:, -1] * x[-1] * 2e-4 / scale, (up - down) / scale, atol=2e-4)


def test_a_stiff_state_is_right_between_the_steps():
    """It follows t⁷ so closely that every step would end right, however long."""
    times = np.linspace(0.5, 2, 301)
    found = Equations({"x": "-1e9 * (x - t^7)"}).path([0], times, "stiff", 1e-7)
    np.testing.assert_allclose(found[0, 0], times**7, rtol=1e-6)


def test_sensitivities_are_followed_while_the_state_rests():
    times = np.linspace(0.1, 100, 50)
    found = Equations({"x": "a - 5 * x"}, ["a"]).path([0.2, 1], times, "stiff", 1e-8, tangents=True)
    np.testing.assert_allclose(found[0, 2], -np.expm1(-5 * times) / 5, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_exponential_is_exact(seed):
    """Equal rates, a constant inflow, a bolus and an infusion, against SciPy's exponential."""
    a, b, c = 10 ** np.random.default_rng(seed).uniform(-2, 2, 3)
    drift = {"x": "c - a * x", "y": "a * x - a * y + b * z", "z": "a * y / 2 - b * z"}
    equations, times = Equations(drift, "abc", [("x", 1, 3, 0), ("y", 2, 4, 0.5)]), np.linspace(0.3, 9, 30)
    matrix = np.array([[-a, 0, 0, c, 0], [a, -a, b, 0, 1], [0, a / 2, -b, 0, 0], [0] * 5, [0] * 5])
    kicks = {0: [1, 0, 2, 1, 0], 1: [3, 0, 0, 0, 0], 2: [0, 0, 0, 0, 8], 2.5: [0, 0, 0, 0, -8]}
    right = [sum(linalg.expm(matrix * (t - at)) @ kick for at, kick in kicks.items() if at <= t) for t in times]
    assert equations.solver.is_linear
    found = equations.path([1, 0, 2, a, b, c], times, "exponential", tangents=True)
    np.testing.assert_allclose(found[:, 0], np.transpose(right)[:3], rtol=1e-10)
    stepped = equations.path([1, 0, 2, a, b, c], times, "stiff", 1e-11, tangents=True)
    np.testing.assert_allclose(found, stepped, rtol=1e-7, atol=1e-10 * np.abs(stepped).max())


def test_a_dose_costs_the_exponential_one_step():
    doses = [("x", time, 1, 0) for time in range(1, 500)]
    assert Equations({"x": "-k * x"}, "k", doses).solve([1, 3], [500], "exponential").steps == 500


@pytest.mark.parametrize("name", [*sorted(FUNCTIONS.keys() - {"where"}), "pow"])
def test_each_function_agrees_with_numpy(name):
    """As a drift that holds only parameters, over a time of 1."""
    arguments = "a" if name != "pow" and FUNCTIONS[name][0] == 1 else "a, b"
    equations = Equations({"x": f"{name}({arguments})"}, "ab")
    generator = np.random.default_rng(0)
    values = generator.choice([-1, 1], (2, 400)) * 10 ** generator.uniform(-3, 2.3, (2, 400))
    values[:, :60] = generator.integers(-3, 4, (2, 60))
    right = Function.of(equations.nodes, "ab", "x")(0.0, values)[0]
    found = equations.solve(np.vstack([np.zeros(400), values]), [1]).values[0, 0, 0, 0]
    # A state a hair below zero is reported as zero.
    fine = (np.abs(right) < 1e140) & ((right >= 0) | (right < -RESIDUE))
    np.testing.assert_allclose(found[fine], right[fine], rtol=2e-13, atol=1e-290)
    assert np.isnan(found[~np.isfinite(right)]).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_sensitivities_of_every_smooth_function(scheme):
    smooth = [name for name, (count, _) in FUNCTIONS.items() if count == 1 and name not in ("sign", "floor", "ceil")]
    terms = " + ".join(f"{name}({'1 + ' * (name == 'acosh')}a * x)" for name in smooth)
    equations = Equations({"x": f"-x * ({terms} + atan2(x, a) + hypot(x, t) + x^a + gamma(x - 1.9)) / 50"}, "a")
    found = equations.path([0.7, 0.9], [0.5, 1], scheme, tangents=True)
    np.testing.assert_allclose(found[:, 1:], equations.differences([0.7, 0.9], [0.5, 1]), rtol=1e-6)


SWITCHED = {"x": "where(x > b, -a * x, sin(3 * t) + 1) - y^1.5", "y": "max(x - 1, 0) * exp(-t) - y"}


def draws(count):
    return np.random.default_rng(0).uniform(0.5, 2, (4, count))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_draw_depends_on_no_other_nor_on_threads_or_compiling(scheme, monkeypatch):
    x, times = draws(301), np.linspace(0, 5, 17)

    def solve(x, **options):
        return Equations(SWITCHED, "ab", [("y", 1, 1, 2)]).solve(x, times, scheme, 1e-6, True, **options).values

    compiled = solve(x, threads=3)
    assert np.isfinite(compiled).all()
    np.testing.assert_array_equal(solve(x[:, ::-1])[..., ::-1], compiled)
    np.testing.assert_array_equal(solve(x[:, 7]), compiled[..., 7:8])
    monkeypatch.setattr(batch, "_MOST_COMPILED", 0)
    np.testing.assert_array_equal(solve(x[:, :21]), compiled[..., :21])


@pytest.mark.parametrize("scheme", [*SCHEMES, "exponential"])
def test_kept_steps_give_the_same_values_at_other_times(scheme):
    equations = Equations({"x": "-a * x", "y": "a * x - b * y"}, "ab", [("x", 2, 1, 0)])
    times = np.array([0, 0.3, 2, 4.4, 5])
    kept = equations.solve(draws(50), [5], scheme, tangents=True, keep=True).at(times, before=True)
    np.testing.assert_array_equal(kept, equations.solve(draws(50), times, scheme, tangents=True, before=True).values)
    np.testing.assert_allclose(kept[0, 0, 0, 2] - kept[1, 0, 0, 2], 1)


def test_a_processor_without_vectors_gives_the_same_paths():
    code = (
        "from tests.ode.test_schemes import *;"
        "print(Equations(SWITCHED, 'ab').solve(draws(400), [5], 'explicit', 1e-9).values.sum())"
    )
    plain = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True, check=True
    )
    here = Equations(SWITCHED, "ab").solve(draws(400), [5], "explicit", 1e-9).values.sum()
    assert float(plain.stdout) == pytest.approx(here, rel=1e-9)


def test_models_that_differ_in_their_numbers_share_their_code():
    libraries = []
    for rate in (0.37, 1.91):
        equations = Equations({"x": f"-{rate} * a * x^2 + {2 * rate}"}, "a")
        equations.solve(np.ones((2, 2000)), [1])
        libraries += equations.solver._equations_for("explicit", False).compiled.values()
    assert libraries[0] is libraries[1]


@pytest.mark.parametrize("by_library", [False, True])
def test_a_large_stiff_model_is_factored_in_place_or_by_the_sparse_library(by_library, monkeypatch):
    if by_library:
        monkeypatch.setattr(factors, "_MOST_PRODUCTS", factors.MOST_WRITTEN_OUT)
    side, times = 14, [0.01, 1]

    def cell(row, column):
        return f"u{row % side}_{column % side}"

    drift = {
        cell(
            i, j
        ): f"d * ({cell(i + 1, j)} + {cell(i - 1, j)} + {cell(i, j + 1)} + {cell(i, j - 1)} - 4 * {cell(i, j)})"
        f" - k * {cell(i, j)}^2"
        for i in range(side)
        for j in range(side)
    }
    equations, x = Equations(drift, "dk"), np.append(np.random.default_rng(0).uniform(size=side**2), [1e3, 2])
    found = equations.path(x, times, "stiff", 1e-6)
    made = equations.solver._equations_for("stiff", False)
    assert (bool(made.sparse_pattern), "decompose" in made.programs) == (by_library, not by_library)

    def slope(_, u):
        u = u.reshape(side, side)
        return (1e3 * (sum(np.roll(u, way, axis) for way in (1, -1) for axis in (0, 1)) - 4 * u) - 2 * u**2).ravel()

    right = integrate.solve_ivp(slope, (0, 1), x[:-2], "BDF", times, rtol=1e-9, atol=1e-12).y
    np.testing.assert_allclose(found[:, 0], right, rtol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_draw_that_fails_leaves_the_others_alone(scheme):
    rates = np.array([0.1, 2, 0.3, -1, 0.2, 0.25])
    solution = Equations({"x": "a * x^2"}, "a").solve([np.ones(6), rates], [0.25, 1], scheme)
    assert solution.failed.tolist() == (rates == 2).tolist()
    assert solution.end(1)[0] == pytest.approx(0.5, rel=1e-6)
    np.testing.assert_allclose(solution.values[0, 0, 0, 1], np.where(rates == 2, np.nan, 1 / (1 - rates)), rtol=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_roots_forgive_rounding_but_not_a_real_sign(scheme):
    times = np.array([1, 3, 9])
    tank = Equations({"x": "-sqrt(x)"}).path([1], times, scheme, 1e-6)
    np.testing.assert_allclose(tank[0, 0], [0.25, 0, 0], atol=1e-6)
    assert (tank >= 0).all()
    assert Equations({"x": "-1", "y": "sqrt(x)"}).solve([1, 0], times, scheme).status == Status.UNDEFINED
    assert not Equations({"x": "-1", "y": "where(x > 0, sqrt(x), 0)"}).solve([1, 0], times, scheme).failed.any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_drift_may_be_infinite_at_its_start(scheme):
    drift = {"x": "0.5 / sqrt(t)", "y": "where(t > 1, 0.7 * (t - 1)^-0.3, 0)"}
    np.testing.assert_allclose(Equations(drift).path([0, 0], [4], scheme, 1e-8)[:, 0, 0], [2, 3**0.7], rtol=1e-6)


def test_a_long_solve_can_be_stopped(monkeypatch):
    monkeypatch.setattr(batch, "_BETWEEN_CHECKS", 1e6)

    class Impatient(Runtime):
        checks = 0

        def check(self):
            self.checks += 1
            if self.checks > 1:
                raise Stopped

    equations = Equations({"x": "v", "v": "-x"})
    solve = equations.solver.solve
    equations.solver.solve = lambda start, times, settings, _, **more: solve(
        start, times, settings, Impatient(1), **more
    )
    with pytest.raises(Stopped):
        equations.solve([1, 0], [1e9])


def test_an_exception_from_a_signal_handler_ends_a_solve(monkeypatch):
    def interrupt(*_):
        raise Stopped

    equations = Equations({"x": "v", "v": "-x" + "".join(f" + 1e-9 * sinh(x / {k})" for k in range(2, 40))})
    equations.solve([1, 0], [1])
    monkeypatch.setattr(batch, "_BETWEEN_CHECKS", 1e6)
    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with pytest.raises(Stopped):
            equations.solve([1, 0], [1e9])
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


@pytest.mark.parametrize("last", [30.0, 1200.0])
def test_many_doses_in_an_order_that_differs_between_draws(last):
    """There are enough for several tables of edges, and the last group of draws is not full."""
    generator, draws = np.random.default_rng(0), 301
    lags, amounts, rates = generator.uniform(0.1, 1.9, (3, draws))
    values = np.zeros((2, 4, 1, draws))
    values[0, 0], values[0, 1], values[1, 0], values[1, 1], values[:, 3] = lags, 1, 1, amounts, 2
    doses = Doses.of_inputs(1, np.array([[0, Action.ADD, 600, 0]] * 2), values, 0.0, last)
    start = Start(np.array([0 * rates, rates])[:, None], doses, 0.0, last, 1e-9)
    settings = Settings("exponential", 1e-9, np.ones(1), np.ones(1))
    found = Equations({"x": "-k * x"}, ["k"]).solver.solve(start, np.array([last]), settings, Runtime(2))
    series = (1 - np.exp(-rates * last)) / (1 - np.exp(-2 * rates))
    right = series * (np.exp(-rates * (2 - lags)) + amounts * np.exp(-rates))
    np.testing.assert_allclose(found.values[0, 0, 0, 0], right, rtol=1e-9)
