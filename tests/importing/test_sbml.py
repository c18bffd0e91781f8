"""SBML models against their solutions in closed form, and the refusals."""

import json
import math as maths
import random
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oedengine
from oedengine import Problem, ProblemError
from oedengine.expressions.graph import number
from oedengine.expressions.parser import parse
from oedengine.files.importing import folders, formulas, libraries
from oedengine.files.importing.sources import draft_of, on_disk
from tests.importing.models import (
    COMP,
    DECAY,
    L3,
    assignment,
    compartment,
    contents,
    element,
    event,
    function,
    math,
    parameter,
    paths,
    reaction,
    rule,
    saved,
    sbml,
    species,
)

T = np.array([0.0, 1.0, 2.0])
A = 3 * np.exp(-0.5 * T)


def close(found, *wanted):
    assert_allclose(found, np.broadcast_arrays(*wanted, found[0])[:-1], rtol=1e-6, atol=1e-9)


def refusal(folder, text, **keys):
    with pytest.raises(ProblemError) as caught:
        Problem.from_sbml(saved(folder, text), **keys)
    return str(caught.value)


def test_a_species_is_its_concentration_unless_it_has_only_substance_units(tmp_path):
    more = [
        species("C", initialConcentration=1, hasOnlySubstanceUnits=True, conversionFactor="ten"),
        species("fixed", initialAmount=4, boundaryCondition=True),
        parameter("ten", 10),
        reaction("leak", {"fixed": 1}, {"C": 1}, "k * fixed", k=0.25),
    ]
    found = paths(tmp_path, [*DECAY, *more], ["A", "B", "C", "fixed", "decay", "leak_k"])
    close(found, A, 2 * (3 - A), 2 + 5 * T, 2, A, 0.25)


def test_a_growing_compartment_dilutes_its_species(tmp_path):
    model = [
        compartment("cell", 2, constant=False),
        rule("cell", "1", "rate"),
        *DECAY[1:],
        species("inert", initialConcentration=1),
        parameter("slope", constant=False),
        rule("slope", "rateOf(inert)"),
    ]
    close(paths(tmp_path, model, ["A", "inert", "slope"]), 2 * A / (2 + T), 2 / (2 + T), -2 / (2 + T) ** 2)


def test_initial_assignments_hold_at_the_start_only_and_follow_the_unknowns(tmp_path):
    more = [parameter("total"), assignment("total", "twice(A) + time"), function("twice", "lambda(k, 2 * k)")]
    model = [*DECAY, *more, assignment("A", "8 * k")]
    close(paths(tmp_path, model, ["total"]), 8)
    close(paths(tmp_path, model, ["total", "A"], parameters={"k": {"guess": 1}}), 16, 8 * np.exp(-T))


def test_events_use_the_old_values_and_keep_amounts_when_a_compartment_changes(tmp_path):
    model = [
        compartment("cell", 2, constant=False),
        species("S", initialConcentration=3),
        *(parameter(name, value, constant=False) for name, value in (("p", 1), ("q", 2), ("opened", 0))),
        event("time > 0.5", {"p": "q", "q": "p", "cell": 6}),
        event("S < 2", {"opened": "opened + 1"}),
        event("p > 0", {"opened": 10}, at_start=True),
    ]
    close(paths(tmp_path, model, ["p", "q", "S", "opened"]), [1, 2, 2], [2, 1, 1], [3, 1, 1], [10, 11, 11])


def test_level_2_with_a_formula_for_a_stoichiometry(tmp_path):
    made = element("speciesReference", element("stoichiometryMath", math("2 * time")), species="S")
    inner = element("listOfProducts", made) + element("kineticLaw", math(1))
    parts = [
        ("Compartments", element("compartment", id="cell")),
        ("Species", element("species", id="S", compartment="cell", initialAmount=0)),
        ("Reactions", element("reaction", inner, id="r")),
    ]
    text = f'<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>{contents(*parts)}'
    close(paths(tmp_path, text + "</model></sbml>", ["S"]), T**2)
    assert "has no size" in Problem.from_sbml(tmp_path / "model.xml").description


VALUES = {
    "log(2, 8 * x)": 2,
    "log(3, x) + log10(x) + ln(x)": maths.log(0.5, 3) + maths.log10(0.5) + maths.log(0.5),
    "root(3, -16 * x) + root(4, 32 * x) + sqrt(8 * x)": 2,
    "factorial(8 * x)": 24,
    "quotient(-7, 4 * x) * 10 + rem(-7, 4 * x)": -31,
    "sec(x) + arccoth(1 / x) + arcsinh(x)": 1 / maths.cos(0.5) + maths.atanh(0.5) + maths.asinh(0.5),
    "piecewise(1, x > 1, 2, 0 < x < 1, 3)": 2,
    "xor(x > 0, x, true) + implies(x > 1, false) + not(x)": 2,
    "-x^2 - (x - 1) / (2 * x) / x + (-x)^2 + 2^-x^2": 1 + 2**-0.25,
    "max(x, 1, 3) + ceil(x) + exponentiale * 3e-5 * pi": 4 + maths.e * 3e-5 * maths.pi,
}


def test_mathml(tmp_path):
    names = [f"v{number}" for number in range(len(VALUES))]
    rules = [*(parameter(name, constant=False) for name in names), *map(rule, names, VALUES)]
    close(paths(tmp_path, [parameter("x", 0.5), *rules], names, times=[0]), *VALUES.values())


def test_the_written_formula_means_what_its_tree_does():
    chance, names = random.Random(0), {"a": 1.3, "b": 0.7}
    operations = [
        (formulas.add, lambda a, b: a + b),
        (lambda a, b: formulas.add(a, formulas.negative(b)), lambda a, b: a - b),
        (formulas.multiply, lambda a, b: a * b),
        (lambda a, b: formulas.divide(a, formulas.add(b, 17.5)), lambda a, b: a / (b + 17.5)),
        (lambda a, b: formulas.divide(a, formulas.multiply("a", -2.0)), lambda a, b: a / -2.6),
        (lambda a, b: formulas.call("^", a, 2.0), lambda a, b: a**2),
        (lambda a, b: formulas.call("<", a, formulas.add(b, 1e-3)), lambda a, b: float(a < b + 1e-3)),
        (lambda a, b: formulas.some(formulas.function("not", [a]), b), lambda a, b: float(not a or bool(b))),
    ]

    def grown(depth):
        if not depth:
            leaf = chance.choice(["a", "b", 1.0, -1.0, -2.5, 0.0])
            return leaf, names.get(leaf, leaf)
        (build, work), left, right = chance.choice(operations), grown(depth - 1), grown(chance.randrange(depth))
        return build(left[0], right[0]), work(left[1], right[1])

    for _ in range(500):
        tree, value = grown(3)
        text = str(formulas.Writer({})(tree))
        found = parse(text, 10_000, 250).build({name: number(own) for name, own in names.items()}).value
        assert found == pytest.approx(value, abs=1e-12), text


def test_a_long_sum_and_reserved_names(tmp_path):
    many = [reaction(f"r{number}", {}, {"t": 1}, "pi") for number in range(400)]
    close(paths(tmp_path, [compartment("cell", 1), species("t", initialAmount=0), *many], ["t_"]), 400 * np.pi * T)


def test_the_command_prints_a_problem_that_plans(tmp_path):
    model = saved(tmp_path, sbml(*DECAY))
    command = [sys.executable, "-m", "service", "import", model, "--unknown", "k,A", "--observe", "max(A, 0),B"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "  A: {initial: A_initial, drift: -decay / cell}\n" in text
    assert "# Decide: when does the experiment end?" in text
    problem = Problem.load(saved(tmp_path, text, "study.yaml"))
    assert problem == Problem.from_sbml(model, unknown=["k", "A"], observe=["max(A, 0)", "B"])
    assert problem.document()["parameters"] == {"cell": 2, "k": {"guess": 0.5}, "A_initial": {"guess": 3}}
    assert sum(reading.count for reading in oedengine.optimise(problem).plan.readings) == 10


def test_keys_override_and_mistakes_are_named(tmp_path):
    close(paths(tmp_path, DECAY, ["A"], controls={"k": {"min": 0, "max": 4}}), 3 * np.exp(-2 * T))
    assert 'did you mean "cell"?' in refusal(tmp_path, sbml(*DECAY), parameters={"cel": 1})
    assert 'did you mean "cell"?' in refusal(tmp_path, sbml(*DECAY), unknown="cel")
    assert "worked out from other values" in refusal(tmp_path, sbml(*DECAY), unknown="decay")
    valueless = [*DECAY[:3], parameter("k"), DECAY[4]]
    assert '"k" has no value' in refusal(tmp_path, sbml(*valueless))
    close(paths(tmp_path, valueless, ["A"], parameters={"k": 0.5}), A)


FREE = parameter("p", 1, constant=False)
DOUBLING = [function(f"f{n + 1}", f"lambda(x, f{n}(x) / f{n}(x + 1))") for n in range(40)]


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([FREE, rule(None, "p - A", "algebraic")], "an algebraic rule"),
        ([FREE, rule("p", "delay(A, 1)")], 'the rule for "p" uses a delay'),
        ([event("A < 1", {"A": 3}, delay=1)], "the event 1 has a delay"),
        ([event("A < 1", {"A": 3}, priority=1), event("B > 4", {"A": 2})], "the event 1 has a priority"),
        ([event("A < 1", {"B": 3}, persistent=False), event("B > 4", {"A": 2})], "is not persistent"),
        ([event("A < 1", {"B": "A"}, early=False), event("B > 4", {"A": 2})], "values at the time of its assignment"),
        ([reaction("flux", {"A": 1}, {}, None)], '"flux" has no kinetic law'),
        ([rule("A", "1", "rate")], "conflicts with"),
        ([FREE, rule("p", "p + 1")], "in a cycle"),
        ([FREE, rule("p", "missing")], 'uses "missing", which the model does not define'),
        ([FREE, rule("p", "A * INF")], "holds the number inf"),
        ([FREE, rule("p", "f(A)"), function("f", "lambda(x, f(x))")], "calls itself"),
        ([FREE, rule("p", "f40(A)"), function("f0", "lambda(x, x)"), *DOUBLING], "operations"),
        ([parameter("k", 1)], "an id of its own"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(tmp_path, parts, words):
    assert words in refusal(tmp_path, sbml(*DECAY, *parts))


def hierarchy(definitions, *references):
    parts = "".join(f'<comp:submodel comp:id="s{n}" comp:modelRef="{name}"/>' for n, name in enumerate(references))
    model = f'<model id="top"><comp:listOfSubmodels>{parts}</comp:listOfSubmodels></model>'
    return f"{L3.format(COMP)}{model}{definitions}</sbml>"


def external(source):
    item = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    return hierarchy(f"<comp:listOfExternalModelDefinitions>{item}</comp:listOfExternalModelDefinitions>", "part")


def test_submodels_are_flattened_from_a_folder_or_a_zip(tmp_path):
    (tmp_path / "parts").mkdir()
    saved(tmp_path, sbml(*DECAY), "parts/decay.xml")
    close(paths(tmp_path, external("parts/decay.xml"), ["s0__A"]), A)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name in ("model.xml", "parts/decay.xml"):
            archive.write(tmp_path / name, f"inside/{name}")
    assert Problem.from_sbml(tmp_path / "all.zip") == Problem.from_sbml(tmp_path / "model.xml")


def test_nothing_is_read_from_outside_the_folder(tmp_path):
    outside, folder = saved(tmp_path, sbml(*DECAY), "outside.xml"), tmp_path / "own"
    folder.mkdir()
    for source in ("../outside.xml", "a/../../outside.xml", outside, outside.as_uri(), "urn:example:model"):
        assert "outside its folder" in refusal(folder, external(source))
    (folder / "link.xml").symlink_to(outside)
    assert "link to a file outside" in refusal(folder, external("link.xml"))
    entity = f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{outside}">]>{L3.format("")}<model name="&x;"/></sbml>'
    assert "DOCTYPE" in refusal(folder, entity)
    saved(folder, entity, "inner.xml")
    assert "inner.xml, line 1: has a DOCTYPE" in refusal(folder, external("inner.xml"))


def test_size_and_nesting_are_limited(tmp_path, monkeypatch):
    def formula(inner):
        return sbml(FREE, rule("p", "A")).replace("<ci> A </ci>", inner)

    assert "deeper than" in refusal(tmp_path, formula("<apply><minus/>" * 9999 + "<cn>1</cn>" + "</apply>" * 9999))
    assert "terms" in refusal(tmp_path, formula("<apply><plus/>" + "<cn>1</cn>" * 99_999 + "</apply>"))
    assert "contain themselves" in refusal(tmp_path, external("model.xml"))
    twice = '<comp:submodel comp:id="a" comp:modelRef="m{0}"/><comp:submodel comp:id="b" comp:modelRef="m{0}"/>'
    level = '<comp:modelDefinition id="m{}"><comp:listOfSubmodels>{}</comp:listOfSubmodels></comp:modelDefinition>'
    levels = '<comp:modelDefinition id="m0"/>' + "".join(level.format(n + 1, twice.format(n)) for n in range(18))
    doubling = hierarchy(f"<comp:listOfModelDefinitions>{levels}</comp:listOfModelDefinitions>", "m18")
    assert "with its submodels written out" in refusal(tmp_path, doubling)
    monkeypatch.setattr(folders, "MOST_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.xml", " " * (2 << 20))
    with pytest.raises(ProblemError, match="at most 1 MiB"):
        Problem.from_sbml(tmp_path / "big.zip")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        (sbml(*DECAY)[:-30], "not valid XML"),
        ("<cellml/>", "not SBML"),
        (sbml(*DECAY).replace('constant="true"', "", 1), "not valid SBML"),
        (sbml(*DECAY).replace(' level="3"', COMP.replace("comp", "qual") + ' level="3"'), 'package "qual"'),
    ],
)
def test_a_damaged_file_is_named(tmp_path, text, words):
    assert words in refusal(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_a_name_that_stays_text(tmp_path, encoding):
    (tmp_path / "model.xml").write_bytes(sbml(*DECAY, name="Müller&#10;budget: 1 #").encode(encoding))
    draft = draft_of(on_disk(tmp_path))
    document = json.loads(json.dumps(draft.finished()))
    assert Problem.load(saved(tmp_path, draft.text(), "study.yaml")) == Problem(**document)
    assert document["name"] == "Müller\nbudget: 1 #"


def test_the_libraries_load_only_when_used_and_a_missing_one_is_named(monkeypatch):
    code = "import sys, oedengine.files.importing.sources, oedengine.run; print({'libsbml', 'petab'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ProblemError, match=r'pip install "oedengine\[sbml\]"'):
        libraries.library("libsbml")
