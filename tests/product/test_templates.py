"""Every template plans at default settings, and is the model that its title names."""

import numpy as np
import pytest
from scipy.linalg import expm

import oedengine
from oedengine import templates
from oedengine.files.documents import parse_document
from tests.product.manual import oed

VERSIONS = [(name, many) for name, own in templates.CATALOGUE.items() for many in {False, bool(own.varying)}]


def problem(name, population=False):
    return parse_document(templates.text(name, population), "template.yaml")


@pytest.mark.parametrize(("name", "population"), VERSIONS)
def test_a_template_gives_a_plan_worth_carrying_out(name, population):
    keys = problem(name, population)
    result = oedengine.optimise(keys)
    readings = result.plan.readings
    assert [own.count for own in readings] == [1] * keys["budget"]
    assert [warning.message for warning in result.warnings] == []
    assert max(own.relative for own in result.plan.precision.values()) < (0.6 if population else 0.45)
    assert result.plan.protocols[0].size == (24 if population else 1)


@pytest.mark.parametrize("route", ["bolus", "infusion", "oral"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_concentrations_are_those_of_the_rate_matrix(count, route):
    name = f"{('one', 'two', 'three')[count - 1]}-compartment-{route}"
    p = {key: own["guess"] for key, own in problem(name)["parameters"].items()}
    # Central, two tissues, the gut, and a constant that drives the infusion.
    rates = np.zeros((5, 5))
    rates[0, 0], rates[0, 3], rates[3, 3] = -p["CL"] / p["V"], p.get("ka", 0), -p.get("ka", 0)
    for tissue in range(1, count):
        flows = p[f"Q{tissue + 1}"] / np.array([p["V"], p[f"V{tissue + 1}"]])
        rates[np.ix_([0, tissue], [0, tissue])] += [[-1, 1], [1, -1]] * flows
    first = rates.copy()
    first[0, 4] = route == "infusion"
    start = 100 * np.eye(5)[{"bolus": 0, "oral": 3, "infusion": 4}[route]]
    expected = [(expm(rates * (time - 1)) @ expm(first) @ start)[0] / p["V"] for time in (1, 3, 20)]
    for population in (False, True):
        predicted = oedengine.predict(problem(name, population), times=[1, 3, 20]).values["plasma"]
        assert predicted == pytest.approx(expected, rel=1e-4)  # the solver's tolerance


def test_the_command_lists_and_prints_them():
    assert len(oed("oed templates").splitlines()) == len(templates.CATALOGUE)
    assert "sir " not in oed("oed templates --population")
    assert oed("oed templates turnover --population") == templates.text("turnover", population=True)
    for command, message in (("sier", 'did you mean "s'), ("sir --population", "has no population version")):
        with pytest.raises(oedengine.ProblemError, match=message):
            oed(f"oed templates {command}")
