"""PEtab problems against their solutions in closed form, and the refusals."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oedengine
from oedengine import Problem, ProblemError
from oedengine.files.importing.formulas import FormulaError, Writer
from oedengine.files.importing.petab_math import read_formula
from oedengine.files.importing.sources import draft_of, on_disk
from tests.importing.models import (
    DECAY,
    assignment,
    compartment,
    event,
    parameter,
    petab,
    reaction,
    rule,
    saved,
    species,
)

# dA/dt = feed - k A, in a compartment of size 2.
FED = (*DECAY[:2], DECAY[3], parameter("feed", 1))
FED += (reaction("in", {}, {"A": 1}, "cell * feed"), reaction("out", {"A": 1}, {}, "cell * k * A"))
K = ["parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate", "k|log10|0.01|100|0.25|1"]
K2 = ["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0.01|100|0.25|true"]
READ_A = ["observableId|observableFormula|noiseFormula", "a|A|0.1"]
CHANGES, PERIODS = "conditionId|targetId|targetValue", "experimentId|time|conditionId"
ROWS, ROWS2 = "observableId|simulationConditionId|time|measurement", "observableId|experimentId|time|measurement"
SIMPLE = {
    "parameters": K,
    "observables": READ_A,
    "conditions": ["conditionId|feed", "low|1", "high|2"],
    "measurements": [ROWS, "a|high|1|4", "a|low|2|3.5", "a|high|4|6"],
}


def level(start, feed, time, k=0.25):
    return feed / k + (start - feed / k) * np.exp(-k * time)


def by_row(problem):
    prediction = oedengine.predict(problem)
    pairs = zip(problem.earlier, prediction.earlier, strict=True)
    found = {reading.row: value for run, own in pairs for reading, value in zip(run.readings, own, strict=True)}
    return [found[row] for row in range(len(found))], prediction.log_likelihood


def predicted(folder, model, version, **tables):
    return by_row(Problem.from_petab(petab(folder, model, version, **tables)))[0]


def test_conditions_become_controls_and_groups_from_an_index_a_folder_or_a_zip(tmp_path):
    (folder := tmp_path / "study").mkdir()
    problem = Problem.from_petab(petab(folder, FED, 1, **SIMPLE))
    document, wanted = problem.document(), [level(3, 2, 1), level(3, 1, 2), level(3, 2, 4)]
    assert document["parameters"]["k"] == {"guess": 0.25, "min": 0.01, "max": 100, "scale": "log"}
    assert document["controls"] == {"feed": {"values": [1, 2], "value": 2}}
    assert document["groups"] == {"high": {"controls": {"feed": 2}}, "low": {"controls": {"feed": 1}}}
    values, likelihood = by_row(problem)
    assert_allclose(values, wanted, rtol=1e-7)
    assert likelihood == pytest.approx(stats.norm.logpdf([4, 3.5, 6], wanted, 0.1).sum(), abs=1e-4)
    assert Problem.from_petab(folder) == problem
    assert Problem.from_petab(shutil.make_archive(tmp_path / "study", "zip", tmp_path, "study")) == problem
    assert Problem.load(saved(tmp_path, draft_of_folder(folder), "printed.yaml")) == problem


def draft_of_folder(folder):
    draft = draft_of(on_disk(folder))
    draft.finished()
    return draft.text()


def test_placeholders_that_differ_by_row(tmp_path):
    observables = [READ_A[0], "a|observableParameter1_a * A ** 2|noiseParameter1_a + noiseParameter2_a * a"]
    rows = ["a|low|1|9|gain|0.5;0", "a|low|2|9|2|0.7;share", "a|high|2|99|gain|0.5;share", "a|low|3|9|gain|0.9;0"]
    tables = SIMPLE | {
        "parameters": [*K, "gain|lin|0|9|3|1", "share|lin|||0.1|0"],
        "observables": observables,
        "measurements": [f"{ROWS}|observableParameters|noiseParameters", *rows],
    }
    problem = Problem.from_petab(petab(tmp_path, FED, 1, **tables))
    wanted = np.array([3, 2, 3, 3]) * level(3, np.array([1, 1, 2, 1]), np.array([1, 2, 2, 3])) ** 2
    sd = np.array([0.5, 0.7, 0.5, 0.9]) + np.array([0, 0.1, 0.1, 0]) * wanted
    values, likelihood = by_row(problem)
    assert list(problem.sensors) == ["a"]
    assert_allclose(values, wanted, rtol=1e-7)
    assert likelihood == pytest.approx(stats.norm.logpdf([9, 9, 99, 9], wanted, sd).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        ("log|normal", lambda y, g: stats.lognorm.logpdf(y, 0.1, scale=g)),
        ("log10|normal", lambda y, g: stats.norm.logpdf(np.log10(y), np.log10(g), 0.1) - np.log(y * np.log(10))),
        ("lin|laplace", lambda y, g: stats.laplace.logpdf(y, g, 0.1)),
        ("log10|laplace", lambda y, g: stats.laplace.logpdf(np.log10(y), np.log10(g), 0.1)),
    ],
)
def test_transformations_and_noise_laws(tmp_path, law, density):
    observables = [f"{READ_A[0]}|observableTransformation|noiseDistribution", f"{READ_A[1]}|{law}"]
    problem = Problem.from_petab(petab(tmp_path, FED, 1, **SIMPLE | {"observables": observables}))
    wanted = level(3, np.array([2, 1, 2]), np.array([1, 2, 4]))
    assert by_row(problem)[1] == pytest.approx(density(np.array([4, 3.5, 6]), wanted).sum(), abs=1e-4)
    assert ("of its logarithm" in (problem.description or "")) == (law == "log10|laplace")


def test_pre_equilibration_with_and_without_a_reset_and_a_reading_at_rest(tmp_path):
    conditions = ["conditionId|feed|A", "starved|0.5|", "fed|2|NaN", "rich|3|", "emptied|2|0"]
    rows = ["a|fed|1|1|starved", "a|emptied|1|1|starved", "a|fed|1|1|rich", "a|fed|1|1|", "a|rich|inf|1|starved"]
    tables = {"conditions": conditions, "measurements": [f"{ROWS}|preequilibrationConditionId", *rows]}
    wanted = [level(2, 2, 1), level(0, 2, 1), level(12, 2, 1), level(3, 2, 1), 12]
    assert_allclose(predicted(tmp_path, FED, 1, **SIMPLE | tables), wanted, rtol=1e-6)
    assert "no new readings are planned" in Problem.from_petab(tmp_path).description


def test_periods_change_all_at_once_and_may_start_at_different_times(tmp_path):
    tables = {
        "conditions": [CHANGES, "swap|A|feed", "swap|feed|A", "double|feed|2"],
        "experiments": [PERIODS, "one|0|", "one|2|swap", "late|3|double", "rested|-inf|double", "rested|0|swap"],
        "measurements": [ROWS2, "a|one|2|1", "a|one|3|1", "a|late|4|1", "a|rested|1|1", "a||1|1"],
    }
    wanted = [1, level(1, level(3, 1, 2), 1), level(3, 2, 1), level(2, 8, 1), level(3, 1, 1)]
    assert_allclose(predicted(tmp_path, FED, 2, parameters=K2, observables=READ_A, **tables), wanted, rtol=1e-6)


def test_a_condition_keeps_concentrations_and_comes_before_the_events_of_its_instant(tmp_path):
    model = [compartment("cell", 2, constant=False), species("A", initialConcentration=3), DECAY[3]]
    model += [event("time >= 5", {"cell": "4 * cell"})]
    tables = {
        "conditions": [CHANGES, "shrink|volume|1"],
        "mapping": ["petabEntityId|modelEntityId", "volume|cell"],
        "experiments": [PERIODS, "e|0|", "e|5|shrink"],
        "measurements": [ROWS2, "a|e|4|1", "a|e|5|1"],
    }
    assert_allclose(predicted(tmp_path, model, 2, parameters=K2, observables=READ_A, **tables), [3, 0.75])


def test_version_2_works_initial_assignments_out_before_the_rest_only(tmp_path):
    model = [*FED, parameter("first"), assignment("first", "feed"), parameter("both", constant=False)]
    tables = {
        "observables": [READ_A[0], "a|both|1"],
        "conditions": [CHANGES, "low|feed|1", "high|feed|2"],
        "experiments": [PERIODS, "e|-inf|low", "e|0|high"],
        "measurements": [ROWS2, "a|e|1|1"],
    }
    assert predicted(tmp_path, [*model, rule("both", "10 * first + feed")], 2, parameters=K2, **tables) == [12]


@pytest.mark.parametrize(
    ("law", "prior"),
    [
        ("parameterScaleNormal|-1;0.5", {"distribution": "lognormal", "median": 0.1, "log_sd": 0.5 * np.log(10)}),
        ("parameterScaleUniform|-3;1", {"distribution": "loguniform", "min": 0.01, "max": 10}),
        ("logNormal|0;2", {"distribution": "lognormal", "median": 1, "log_sd": 2}),
        ("normal|1;2", {"distribution": "normal", "mean": 1, "sd": 2}),
        ("|", None),
    ],
)
def test_priors(tmp_path, law, prior):
    parameters = [f"{K[0]}|objectivePriorType|objectivePriorParameters", f"{K[1]}|{law}"]
    problem = Problem.from_petab(petab(tmp_path, FED, 1, **SIMPLE | {"parameters": parameters}))
    assert problem.document()["parameters"]["k"].get("prior") == (prior and pytest.approx(prior))


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        ("laplace|1;2", stats.laplace(1, 2)),
        ("log-laplace|1;2", stats.loglaplace(1 / 2, scale=np.e)),
        ("cauchy|1;2", stats.cauchy(1, 2)),
        ("rayleigh|2", stats.rayleigh(scale=2)),
    ],
)
def test_a_law_that_we_lack_becomes_samples_within_the_bounds(tmp_path, law, oracle):
    parameters = [f"{K2[0]}|priorDistribution|priorParameters", f"{K2[1]}|{law}"]
    index = petab(tmp_path, FED, 2, parameters=parameters, observables=READ_A, measurements=[ROWS2, "a||1|1"])
    values = Problem.from_petab(index).parameters["k"].prior.values
    shares = (oracle.cdf(values) - oracle.cdf(0.01)) / (oracle.cdf(100) - oracle.cdf(0.01))
    assert_allclose(shares, (np.arange(len(values)) + 0.5) / len(values), atol=1e-5)


def test_unknown_and_observe_narrow_the_problem(tmp_path):
    tables = SIMPLE | {"parameters": [*K, "gain|lin|0|9|3|1"], "observables": [*READ_A, "b|gain * A|1"]}
    problem = Problem.from_petab(petab(tmp_path, FED, 1, **tables), unknown="k", observe="b", total_budget=4)
    assert (problem.parameters["gain"], problem.groups["low"].sensors, problem.total_budget) == (3, ["b"], 4)
    assert sum(len(run.readings) for run in problem.earlier) == 3


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("-a^2 + (b - (c + 1)) / (2 * d)", "-a^2 + (b - (c + 1)) / (2 * d)"),
        ("((a)) ** b ^ c - log(a, 10) * ln(b)", "a^(b^c) - log10(a) * log(b)"),
        ("piecewise(1, a > 1 && !b, 2, true, 3)", "where(a > 1 and not b != 0, 1, 2)"),
        ("9^9^9^9 * 0.12345678901234568", "9^(9^(9^9)) * 0.12345678901234568"),
        (" + ".join(["a"] * 50), " + ".join(["a"] * 50)),
    ],
)
def test_formulas_are_read_and_never_worked_out(text, written):
    assert Writer({})(read_formula(text)) == written


@pytest.mark.parametrize("text", ["__import__('os')", "a.b", "a b", "exec(a)", "(" * 99 + "a" + ")" * 99, "-" * 5000])
def test_other_text_is_no_formula(text):
    with pytest.raises(FormulaError):
        read_formula(text)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"measurements": [ROWS, "a|low|1|1", "aa|low|1|1"]}, 'measurements.tsv, line 3: unknown observable "aa"'),
        ({"measurements": [ROWS, "a|lo|1|1"]}, 'unknown condition "lo"; did you mean "low"?'),
        ({"measurements": [ROWS, "a|low|1|1,5"]}, '"measurement" must be a number, not "1,5"'),
        ({"measurements": [ROWS, "a|low|-1|1"]}, "before the experiment starts"),
        ({"measurements": [ROWS.replace("|", ",")]}, "separated by tabs"),
        ({"measurements": [f"{ROWS}|noiseParameters", "a|low|1|1|2"]}, "holds 1 values"),
        ({"observables": [READ_A[0], "a|Z|1"]}, 'uses "Z", which is not in the model'),
        ({"observables": [READ_A[0], "a|A * 9^9^9^9|1"]}, "no finite value"),
        ({"conditions": ["conditionId|k", "low|1", "high|2"]}, "both by a condition and by the parameter table"),
        ({"conditions": ["conditionId|fed", "low|1", "high|2"]}, 'no "fed" to set; did you mean "feed"?'),
        ({"measurements": []}, "measurements.tsv: the file is empty"),
        ({"parameters": [*K, K[1]]}, "given twice"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, tables, words):
    with pytest.raises(ProblemError) as caught:
        Problem.from_petab(petab(tmp_path, FED, 1, **SIMPLE | tables))
    assert words in str(caught.value)


def test_the_index_names_no_file_outside_its_folder(tmp_path):
    (folder := tmp_path / "study").mkdir()
    index = petab(folder, FED, 1, **SIMPLE)
    text, outside = index.read_text(), shutil.copy(folder / "conditions.tsv", tmp_path)
    for reference in ("../conditions.tsv", outside, f"file://{outside}"):
        index.write_text(text.replace("conditions.tsv", reference))
        with pytest.raises(ProblemError, match="outside its folder"):
            Problem.from_petab(index)
