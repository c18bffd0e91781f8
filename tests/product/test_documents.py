"""Problems in JSON, YAML and TOML, however they were saved."""

import json
import re
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oedengine import Problem, ProblemError, examples
from oedengine.files.documents import decode_text, parse_document, read_document
from oedengine.files.yaml12 import write_yaml

CLEAN = {
    "name": "Café study",
    "time": {"start": -1, "end": 6},
    "parameters": {"k": {"distribution": "normal", "mean": -0.5, "sd": 0.001}},
    "sensors": {"on": {"observes": "k * t", "noise": {"sd": 0.1}}},
}
TEXTS = {
    "json": json.dumps({"$schema": "schema.json"} | CLEAN, indent=2, ensure_ascii=False),
    "yaml": """# A comment
name: Café study
time: {start: -1, end: 6}
parameters:
  k: {distribution: normal, mean: -0.5, sd: 1e-3}
sensors:
  on:
    observes: k * t
    noise: {sd: .1}
""",
    "toml": """name = "Café study"
time = {start = -1, end = 6}
[parameters.k]
distribution = "normal"
mean = -0.5
sd = 1e-3
[sensors.on]
observes = "k * t"
noise.sd = 0.1
""",
}
WAYS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "typographic minus": lambda text: text.replace("-", "−").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "decomposed accent": lambda text: text.replace("é", "e\u0301").encode(),
    "code fence": lambda text: f"```\n{text}\n```\n".encode(),
    "letter case": lambda text: text.replace("normal", "Normal").replace("sensors", "SENSORS").encode(),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", TEXTS)
def test_every_way_of_saving_gives_the_clean_problem(tmp_path, form, way):
    for name in (f"problem.{form.upper()}", "problem.txt"):
        (tmp_path / name).write_bytes(WAYS[way](TEXTS[form]))
        assert Problem.load(tmp_path / name) == Problem.model_validate(CLEAN)


@pytest.mark.parametrize(
    ("words", "page"),
    [
        ("Концентрация в плазме крови", "cp1251"),
        ("血液中の薬物濃度を測定する", "cp932"),
        ("µg/l à 37 °C", "cp1252"),
    ],
)
def test_windows_code_pages(words, page):
    assert decode_text(f"name: {words}\n".encode(page)) == f"name: {words}\n"


def test_yaml_follows_version_1_2():
    text = "on: no\ntrue: 010\nnull: 1:30\nday: 2024-01-02\nname: 2024\nq: '1'\nx: [~, TRUE, 0x10, 1E3]"
    assert parse_document(text, "p.yaml") == {
        **{"on": "no", "true": 10, "null": "1:30", "day": "2024-01-02", "name": "2024", "q": "1"},
        "x": [None, True, 16, 1000],
    }


def test_yaml_anchors_and_merges():
    parsed = parse_document("a: &a {sd: 1, cost: 2}\nb: {cost: 3, <<: *a}\nc: *a", "p.yaml")
    assert (parsed["b"], parsed["c"]) == ({"sd": 1, "cost": 3}, {"sd": 1, "cost": 2})


@pytest.mark.parametrize(
    ("name", "text", "line", "cause"),
    [
        ("p.json", '{"a": {"b": "}"},\n"b": 1,\n"a": 2}', 3, 'the key "a" is given twice; first on line 1'),
        ("p.yaml", "a: 1\nb:\n  a: 1\na: 2", 4, 'the key "a" is given twice; first on line 1'),
        ("p.toml", "a = 1\n\na = 2\n", 3, 'the key "a" is given twice'),
        ("p.toml", "[a]\n[b]\n[a]", 3, 'the key "a" is given twice'),
        ("p.toml", "x = 1\ny = {sd = 1, sd = 2}", 2, 'the key "sd" is given twice'),
        ("p.json", '{"a": 1,\n}', 1, "remove the comma"),
        ("p.json", '{\n"a": 0,5}', 2, "decimals with a point"),
        ("p.json", "{\n“a”: 1}", 2, "straight double quotes"),
        ("p.json", '{"a": [1,\n2\n\n', 2, "ends before"),
        ("p.yaml", "a:\n\tb: 1", 2, "has a tab"),
        ("p.yaml", "a: 1\nb: {sd: 0,5}", 2, "decimals with a point"),
        ("p.yaml", "a: {sd:0.5}", 1, "a space after the colon"),
        ("p.yaml", "a: {observes: max(x, 0), cost: 1}", 1, "put quotes round"),
        ("p.yaml", "a: 1\nb 2\nc: 3", 2, 'a key needs ": "'),
        ("p.yaml", "a: {b: 1\nc: 2", 2, "opens on line 1"),
        ("p.yaml", "a: 1\n---\na: 2", 2, "second document"),
        ("p.yaml", "a: 1\nb: !!python/object/apply:os.getcwd []", 2, "is not supported"),
        ("p.yaml", "a: &a [*a]", 1, "no finished anchor"),
        ("p.yaml", "a: 1\nb: \x1b[0m", 2, "control character"),
        ("p.toml", "a = 1\nb = x + 1", 2, "need straight quotes"),
    ],
)
def test_a_fault_names_its_line_and_cause(name, text, line, cause):
    with pytest.raises(ProblemError) as caught:
        parse_document(text, name)
    (fault,) = caught.value.errors
    assert fault.path == f"{name}, line {line}"
    assert cause in fault.message


def test_files_that_hold_no_problem(tmp_path):
    (tmp_path / "empty.yaml").write_text(" \n")
    (tmp_path / "list.json").write_text("[1]")
    (tmp_path / "picture.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    causes = {
        "none": "no such file",
        "": "folder",
        "empty.yaml": "empty",
        "list.json": "keys",
        "picture.png": "not text",
    }
    for name, cause in causes.items():
        with pytest.raises(ProblemError, match=cause):
            read_document(tmp_path / name)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(35))
HUGE = {
    "aliases": ("p.yaml", BOMB),
    "yaml brackets": ("p.yaml", "a: " + "[" * 100_000),
    "yaml dashes": ("p.yaml", "- " * 100_000),
    "yaml chained aliases": (
        "p.yaml",
        "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(999)),
    ),
    "json brackets": ("p.json", "[" * 100_000),
    "json objects": ("p.json", '{"a":' * 100 + "1" + "}" * 100),
    "json digits": ("p.json", '{"a":' + "9" * 100_000 + "}"),
    "toml brackets": ("p.toml", "a = " + "[" * 100_000),
    "toml dots": ("p.toml", "a." * 100_000 + "a = 1"),
}


@pytest.mark.parametrize("case", HUGE)
def test_text_that_would_grow_is_refused_while_it_is_small(case):
    name, text = HUGE[case]
    tracemalloc.start()
    try:
        with pytest.raises(ProblemError, match=r"nesting|repeat more|too many digits"):
            parse_document(text, name)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(TEXTS)),
    st.integers(0, 200),
    st.integers(0, 5),
    st.binary(max_size=4) | st.sampled_from([b"&a ", b"*a", b"? ", b"<<: ", b"!", b"{", b'"', b"\\"]),
)
def test_damaged_text_parses_or_is_refused_by_name(form, place, cut, noise):
    content = TEXTS[form].encode()
    try:
        outcome = parse_document(content[:place] + noise + content[place + cut :], f"p.{form}")
    except ProblemError as error:
        outcome = {"refused": error.errors[0].path.startswith(f"p.{form}")}
    assert outcome.get("refused", True)


WORDS = st.text() | st.text("ab1 -:,#*(){}'\"e.", max_size=6) | st.sampled_from(["true", "null", "1e3", "<<", ""])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-999, 999) | st.floats(allow_nan=False, allow_infinity=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(VALUES)
def test_written_yaml_reads_back(value):
    from oedengine.files.yaml12 import parse_yaml

    assert parse_yaml(write_yaml({"key": value}), "p.yaml") == {"key": value}


@pytest.mark.parametrize("name", examples.names())
def test_examples_read_back_from_yaml(name):
    document = read_document(examples.path(name))
    assert parse_document(write_yaml(document), "") == document


def test_anchors_and_ends_of_lines_follow_yaml_1_2():
    text = "a: &k.el {x: 1}\nb: *k.el\nc: [&é/2 3, *é/2]\nd: 2 *k.el + y\ne: 'R &D.x\u2028z'\nf: h\x85i"
    expected = {"a": {"x": 1}, "b": {"x": 1}, "c": [3, 3], "d": "2 *k.el + y", "e": "R &D.x\u2028z", "f": "h\x85i"}
    assert parse_document(text, "a.yaml") == expected
    with pytest.raises(ProblemError, match=r'line 2: the alias "\*k\.e" has no'):
        parse_document("a: &k.el 1\nb: *k.e", "a.yaml")


INDENTED = [
    "name: Indented",
    "time:",
    "  end: 4",
    "  unit: h",
    "states:",
    "  x:",
    "    initial: {distribution: normal, mean: 0, sd: 1}",
    "    drift: -0.5 * x",
    "",
    "    # A comment.",
    "    diffusion: 0.8",
    "inputs:",
    "  - state: x",
    "    time: 1",
    "    amount: 2",
    "sensors:",
    "  probe:",
    "    observes: x",
    "    noise:",
    "      sd: 0.3",
    "    cost: 2",
    "budget: 2",
    "objective: {kind: variance}",
]


def test_wrong_indentation_is_blamed_on_the_line_that_has_it():
    told = []
    for number, line in enumerate(INDENTED, 1):
        own = len(line) - len(line.lstrip())
        for indent in {max(own + shift, 0) for shift in (-4, -2, -1, 1, 2)} - {own}:
            text = "\n".join([*INDENTED[: number - 1], " " * indent + line.lstrip(), *INDENTED[number:]])
            try:
                parse_document(text, "")
            except ProblemError as error:
                told.append((number, own, str(error)))
    assert len(told) > 50
    for number, own, message in told:
        advice = f"this line is wrongly indented; start it with {own or 'no'} space"
        assert re.match(f"line {number}: ({advice}|the key .time. is given twice)", message)
