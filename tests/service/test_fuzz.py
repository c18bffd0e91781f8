"""Whatever comes in, the answer is a checked problem or a ProblemError, and no other exception."""

import json
import math
import operator
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from oedengine import ProblemError, examples
from oedengine.expressions.function import Function
from oedengine.expressions.graph import symbol
from oedengine.expressions.parser import parse
from oedengine.files.documents import parse_document
from oedengine.files.yaml12 import write_yaml
from service import chores
from tests.service.problems import example
from worker.settings import Settings

fuzz = settings(
    derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
SETTINGS = Settings()
SMALL = [name for name in examples.names() if examples.path(name).stat().st_size < 3000]


def submit(body):
    """What is accepted must be accepted again, unchanged, when a worker reads it from the store."""
    try:
        stored = chores.check(SETTINGS, body).request
    except ProblemError as error:
        faults = error.errors
    else:
        assert chores.check(SETTINGS, stored).request == stored
        return
    assert faults
    assert all(fault.message and str(fault).isprintable() and len(str(fault)) < 3000 for fault in faults)


TOKENS = "rate t pi exp log min max where sqrt 0 1 9 .5 1e308 1e-320 ( ( ) ) , + - * / ^ ** % < == and or not"
STRANGERS = """. [ ] { } : ; = ' " \\ \n \0 # @ lambda if for await __import__ 0x1 1j 1_0 β ² − ١ \ud800"""
expressions = st.lists(st.sampled_from(TOKENS.split() * 4 + STRANGERS.split(" ")), max_size=12).map(" ".join)


@fuzz
@given(expressions | st.text(max_size=20))
def test_any_text_as_an_expression(text):
    submit(json.dumps(example("logistic", sensors={"s": {"observes": text, "noise": {"sd": 1}}})).encode())


_BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "<": operator.lt}
_UNARY = {"-": operator.neg, "abs": abs, "tanh": math.tanh, "atan": math.atan}


def _joined(parts):
    (left, a), sign, (right, b) = parts
    # Away from a pole, a tie and a cancellation, rounding stays near the last digit.
    assume(0.01 < abs(b) < 100 and abs(abs(a) - abs(b)) > 0.01)
    return f"({left} {sign} {right})", float(_BINARY[sign](a, b))


def _grown(inner):
    unary = st.tuples(st.sampled_from(list(_UNARY)), inner).map(lambda p: (f"{p[0]}({p[1][0]})", _UNARY[p[0]](p[1][1])))
    return unary | st.tuples(inner, st.sampled_from(list(_BINARY)), inner).map(_joined)


LEAVES = [
    ("lambda", 0.7),
    ("t", 1.3),
    ("1", 1.0),
    ("2.5e0", 2.5),
    ("-t^2", -(1.3**2)),
    ("2^3^0", 2.0),
    ("pi", math.pi),
]


@fuzz
@given(st.recursive(st.sampled_from(LEAVES), _grown, max_leaves=6))
def test_a_well_formed_expression_has_the_value_that_python_gives_it(pair):
    text, value = pair
    node = parse(text, 10_000, 250).build({"lambda": symbol("lambda")})
    assert Function.of([node], ["lambda"], [""])(1.3, np.array([0.7]))[0] == pytest.approx(value, rel=1e-9)


KEYS = """time end at points parameters states linear definitions inputs simulations sensors budget reach
objective of data now plan required solver task schedule start weights readings density sites permanent
matrix noise covariance windows guess distribution values correlations running method atoms sensor value
max_rate max_readings min_gap x"""
keys = st.sampled_from(KEYS.split())
plain = st.sampled_from([0, 1, -1, 2, 0.5, 1e-300, 1e99, 10**30, True, None, "", "t", "x", "uniform", "zakai"])
values = st.recursive(
    plain | st.floats() | expressions,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys | st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)


def _places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


@fuzz
@given(st.sampled_from(SMALL), st.data())
def test_an_example_with_any_part_changed(name, data):
    document = example(name)
    for _ in range(data.draw(st.integers(1, 2))):
        places = list(_places(document))
        parent, key = places[data.draw(st.integers(0, len(places) - 1))]
        change = data.draw(st.sampled_from(["replace", "replace", "add", "remove"]))
        if change == "remove":
            del parent[key]
        else:
            parent[data.draw(keys) if change == "add" and isinstance(parent, dict) else key] = data.draw(plain | values)
    submit(json.dumps(document).encode())


TOML = 'budget = 1\n[time]\nend = 1\n[sensors.s]\nobserves = "t"\nnoise = {sd = 0.1}\n'
FILES = {"a.json": json.dumps(example("logistic")), "a.yaml": write_yaml(example("logistic")), "a.toml": TOML}
MARKS = [
    b"&a ",
    b"*a",
    b"!!python/object ",
    b"<<: ",
    b"? ",
    b"---\n",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\t",
    b"[",
    b"{",
    b'"',
]


@fuzz
@given(
    st.sampled_from(list(FILES)),
    st.booleans(),
    st.lists(
        st.tuples(st.integers(0, 300), st.integers(0, 9), st.sampled_from(MARKS) | st.binary(max_size=3)),
        max_size=3,
    ),
)
def test_a_file_with_any_bytes_changed(name, named, edits):
    content = bytearray(FILES[name].encode())
    for start, length, new in edits:
        content[start : start + length] = new
    with suppress(ProblemError):
        submit(json.dumps(parse_document(bytes(content), name if named else "file")).encode())
