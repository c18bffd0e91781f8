"""Small SBML models and PEtab problems, written from plain formulas."""

import libsbml
import numpy as np

import oedengine
from oedengine import Problem
from oedengine.files.yaml12 import write_yaml

L3 = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"{}>'
COMP = ' xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


def math(formula):
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).split("?>")[1]


def element(tag, inner="", **attributes):
    written = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    return f"<{tag} {' '.join(f'{key}={chr(34)}{value}{chr(34)}' for key, value in written.items())}>{inner}</{tag}>\n"


def listed(kind, items):
    return element(f"listOf{kind}", "".join(items)) if items else ""


def compartment(name, size=None, constant=True):
    return "Compartments", element("compartment", id=name, constant=constant, **({"size": size} if size else {}))


def parameter(name, value=None, constant=True):
    given = {} if value is None else {"value": value}
    return "Parameters", element("parameter", id=name, constant=constant, **given)


def species(name, place="cell", **attributes):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return "Species", element("species", id=name, compartment=place, **usual | attributes)


def function(name, formula):
    return "FunctionDefinitions", element("functionDefinition", math(formula), id=name)


def assignment(name, formula):
    return "InitialAssignments", element("initialAssignment", math(formula), symbol=name)


def rule(name, formula, kind="assignment"):
    return "Rules", element(f"{kind}Rule", math(formula), **({"variable": name} if name else {}))


def reaction(name, used, made, rate, **local):
    def side(counts):
        return [element("speciesReference", species=s, stoichiometry=n, constant=True) for s, n in counts.items()]

    own = listed("LocalParameters", [element("localParameter", id=key, value=value) for key, value in local.items()])
    law = element("kineticLaw", math(rate) + own) if rate else ""
    inner = listed("Reactants", side(used)) + listed("Products", side(made)) + law
    return "Reactions", element("reaction", inner, id=name, reversible=False)


def event(test, values, at_start=False, persistent=True, early=True, **more):
    trigger = element("trigger", math(test), initialValue=not at_start, persistent=persistent)
    changes = [element("eventAssignment", math(value), variable=name) for name, value in values.items()]
    inner = trigger + "".join(element(key, math(value)) for key, value in more.items())
    return "Events", element("event", inner + listed("EventAssignments", changes), useValuesFromTriggerTime=early)


def contents(*parts):
    return "".join(listed(kind, [text for own, text in parts if own == kind]) for kind in dict(parts))


def sbml(*parts, **attributes):
    model = element("model", contents(*parts), id="m", **attributes)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{L3.format("")}\n{model}</sbml>\n'


DECAY = (
    compartment("cell", 2),
    species("A", initialAmount=6),
    species("B", initialConcentration=0),
    parameter("k", 0.5),
    reaction("decay", {"A": 1}, {"B": 2}, "cell * k * A"),
)


def saved(folder, text, name="model.xml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def paths(folder, parts, of, times=(0, 1, 2), **keys):
    problem = Problem.from_sbml(saved(folder, parts if isinstance(parts, str) else sbml(*parts)), **keys)
    values = oedengine.predict(problem, times=list(times), of=of).values
    return np.array([values[name] for name in of])


def petab(folder, model, version, **tables):
    """Each table is a list of lines, with | between the cells. Returns the index."""
    saved(folder, sbml(*model))
    for name, lines in tables.items():
        saved(folder, "\n".join(lines).replace("|", "\t") + "\n", f"{name}.tsv")
    files = {f"{name.removesuffix('s')}_files": [f"{name}.tsv"] for name in tables}
    if version == 1:
        index = {"parameter_file": files.pop("parameter_files")[0], "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        index = files | {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    return saved(folder, write_yaml({"format_version": version if version == 1 else "2.0.0"} | index), "study.yaml")
