import math

import numpy as np
import pytest

from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import FUNCTIONS, symbol
from oedengine.expressions.parser import ExpressionError, parse


def function(text, *names):
    return Function.of([parse(text, 10_000, 250).build({name: symbol(name) for name in names})], names, ["here"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2 * 3 ** 2 + 1e-1", 18.1),
        ("2^-1", 0.5),
        ("1 < t <= 2 and not t == 3", 1),
        ("where(t > 5 or t < 1, 7, 8)", 8),
        ("max(1, t, -3) + min(4, 5)", 6),
        ("007 − 2 × t", 3),
        ("ln(exp(t)) + cos(pi)", 1),
        ("7 % t", 1),
    ],
)
def test_arithmetic(text, expected):
    assert function(text)(2.0)[0] == pytest.approx(expected, rel=1e-14)


def test_the_users_names_win():
    names = ("lambda", "E", "I", "S", "gamma", "β", "pi", "in")
    found = function("lambda + E + I + S + gamma + β + pi + in + gamma(4)", *names)(0.0, np.arange(8.0))
    assert found[0] == 28 + 6


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("__import__('os')", "cannot be used"),
        ("x.real", "cannot be used"),
        ("[x for x in x]", "cannot be used"),
        ("x if x else x", "is missing between"),
        ("2x", 'missing between "2" and "x"'),
        ("x(1 + x)", "is not a function"),
        ("epx(x)", 'did you mean "exp"'),
        ("exp(x, x)", "takes 1 argument"),
        ("exp(*x)", "out of place"),
        ("0,5 * x", "write decimals with a point"),
        ("x = 1", 'write "=="'),
        ("(x", r'1 "\(" but 0'),
        ("", "is empty"),
        ("1e999", "too large"),
        ("(" * 400 + "x" + ")" * 400, "max_expression_depth"),
        ("x+" * 6000 + "x", "max_expression_length"),
    ],
    ids=lambda value: value[:20],
)
def test_only_the_whitelist_passes(text, complaint):
    with pytest.raises(ExpressionError, match=complaint):
        function(text, "x")


def call(name):
    arguments = {1: "x * y", 2: "x, y", 3: "x < y, x^2, y"}[FUNCTIONS[name][0]]
    return f"{name}({'1 + ' * (name == 'acosh')}{arguments})"


@pytest.mark.parametrize("text", [*map(call, FUNCTIONS), "x^y", "x^3 / (1 + y^4)", "(x - y) * (x > 0)"])
def test_derivatives_match_finite_differences(text):
    f, x, step = function(text, "x", "y"), np.array([[0.31, 0.9], [0.72, 0.4]]), 1e-6
    differences = [
        (f(0.0, x + step * way[:, None]) - f(0.0, x - step * way[:, None]))[0] / (2 * step) for way in np.eye(2)
    ]
    np.testing.assert_allclose(f.jacobian(0.0, x)[0], differences, rtol=1e-7, atol=1e-8)


def test_a_hill_curve_has_slopes_at_time_zero():
    slopes = function("(t / K)^n", "K", "n").jacobian.finite(0.0, np.array([2.0, 0.5]))
    assert slopes.tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("text", "affine"),
    [
        ("sin(t) * x - y / 2 + 1", True),
        ("where(t < 3, x, y)", True),
        ("x * y", False),
        ("x + (x > 0)", False),
        ("abs(x)", False),
    ],
)
def test_affine(text, affine):
    assert function(text, "x", "y").affine is affine


def test_a_narrow_pulse_is_found():
    found = function("where(t > pi and t < pi + 1e-6, 1, 0) + (mod(t, 4) < 1)").switches(0, 6)
    np.testing.assert_allclose(found, [1, math.pi, math.pi + 1e-6, 4, 5], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1 + log(x)", r"log of a negative number \(-2\)"),
        ("where(log(x) > 0, 1, 2)", "log of a negative"),
        ("1 / (x + 2)", "divides by zero"),
        ("x^0.5", "fractional power"),
        ("exp(-900 * x)", "too large"),
    ],
)
def test_failures_are_explained(text, reason):
    with pytest.raises(ProblemError, match=f"here: at t = 1, x = -2 it .*{reason}"):
        function(text, "x").finite(1.0, np.array([[3.0, -2.0]]))
