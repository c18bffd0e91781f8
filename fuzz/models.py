"""Inputs for the importers: a small SBML model and PEtab problems, with their XML, values and tables damaged."""

import io
import re
import zipfile
from collections.abc import Callable
from random import Random

from oedengine.files.documents import parse_document
from oedengine.files.importing.libraries import library
from oedengine.files.importing.sources import draft_of, in_memory
from oedengine.problem.format import Problem

Damage = Callable[[str, Random, list[str]], str]

_IDS = ["A", "B", "k", "cell", "p", "v", "n", "f", "t", "pi", "time", "A_amount", "missing", ""]
_NUMBERS = ["0", "-1", "2", "1e308", "1e-320", "INF", "-INF", "NaN", "x"]
_OPERATORS = ["plus", "minus", "times", "divide", "power", "root", "log", "rem", "max", "lt", "eq", "and", "xor", "sec"]
_SYMBOL = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{}">s</csymbol>'
_WORDS = ["<apply><minus/>", "<ci>A</ci>", "<!DOCTYPE a>", "&a;", "<![CDATA[", "<notes>", ' id="A"', *_NUMBERS]
_MODEL = """<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
 xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"><model id="m">
<listOfFunctionDefinitions><functionDefinition id="f">
{open}<lambda><bvar><ci>A</ci></bvar><apply><exp/><ci>A</ci></apply></lambda></math>
</functionDefinition></listOfFunctionDefinitions>
<listOfCompartments><compartment id="cell" size="2" constant="false"/></listOfCompartments>
<listOfSpecies>
<species id="A" initialAmount="3" {species}/>
<species id="B" initialConcentration="1" {species}/>
</listOfSpecies>
<listOfParameters><parameter id="k" value="0.5" constant="true"/><parameter id="p" value="1" constant="false"/>
</listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="p">{0}</initialAssignment></listOfInitialAssignments>
<listOfRules><rateRule variable="p">{1}</rateRule></listOfRules>
<listOfReactions><reaction id="v" reversible="false" fast="false">
<listOfReactants><speciesReference id="n" species="A" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw>{2}</kineticLaw></reaction></listOfReactions>
<listOfEvents><event useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">{3}</trigger>
<listOfEventAssignments><eventAssignment variable="cell">{4}</eventAssignment></listOfEventAssignments>
</event></listOfEvents>
{submodels}</model>{definitions}</sbml>"""
_PARTS = {
    "open": '<math xmlns="http://www.w3.org/1998/Math/MathML">',
    "species": 'compartment="cell" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"',
    "submodels": "",
    "definitions": "",
}
_HIERARCHY = {
    "submodels": '<comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="part"/></comp:listOfSubmodels>',
    "definitions": '<comp:listOfModelDefinitions><comp:modelDefinition id="part"><listOfParameters>'
    '<parameter id="k" value="1" constant="true"/></listOfParameters></comp:modelDefinition>'
    "</comp:listOfModelDefinitions>",
}
_TABLES = {
    1: {
        "index.yaml": "format_version: 1\nparameter_file: p.tsv\nproblems:\n- sbml_files: [m.xml]\n"
        "  condition_files: [c.tsv]\n  observable_files: [o.tsv]\n  measurement_files: [y.tsv]\n",
        "p.tsv": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|objectivePriorType|"
        "objectivePriorParameters\ng|log10|0.1|9|2|1|logLaplace|0;1\n",
        "c.tsv": "conditionId|k|A\nrest|1|g\ngo|2|1\n",
        "o.tsv": "observableId|observableFormula|noiseFormula\na|observableParameter1_a * (A + B^2)|0.1\n",
        "y.tsv": "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|"
        "observableParameters\na|rest|go|1|2|g\na||go|inf|2|3\n",
    },
    2: {
        "index.yaml": "format_version: 2.0.0\nparameter_files: [p.tsv]\ncondition_files: [c.tsv]\n"
        "model_files: {m: {location: m.xml, language: sbml}}\nexperiment_files: [e.tsv]\n"
        "observable_files: [o.tsv]\nmeasurement_files: [y.tsv]\n",
        "p.tsv": "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters\n"
        "g|0.1|9|2|true|cauchy|1;2\n",
        "c.tsv": "conditionId|targetId|targetValue\nrest|k|1\ngo|A|piecewise(g, A > 1, 2)\ngo|cell|3\n",
        "e.tsv": "experimentId|time|conditionId\none|-inf|rest\none|0|go\ntwo|0|rest\ntwo|2|go\n",
        "o.tsv": "observableId|observableFormula|noiseFormula|noiseDistribution|noisePlaceholders\n"
        "a|A|s * a|log-normal|s\n",
        "y.tsv": "observableId|experimentId|time|measurement|noiseParameters\na|one|1|2|g\na|two|3|2|0.5\n",
    },
}
_CELLS = [*_IDS, *_NUMBERS, "go", "rest", "g", "a", "inf", "-inf", "1;2", "9^9^9^9", "log(A, 0)", "laplace", "rayleigh"]


def _tree(chance: Random, depth: int, names: list[str]) -> str:
    kind = chance.random()
    if not depth or kind < 0.3:
        number = f"<cn>{chance.choice(_NUMBERS if chance.random() < 0.02 else '123')}</cn>"
        return chance.choice([f"<ci>{chance.choice(names)}</ci>"] * 3 + [number, _SYMBOL.format("time")])
    parts = [_tree(chance, depth - 1, names) for _ in range(chance.choice([2] * 60 + [0, 1, 3]))]
    if kind < 0.35:
        return f"<piecewise><piece>{''.join(parts)}</piece></piecewise>"
    if kind < 0.45:
        head = chance.choice(["<ci>f</ci>", "<ci>f</ci>", _SYMBOL.format("rateOf"), "<minus/>", "<ln/>", "<not/>"])
        return f"<apply>{head}{_tree(chance, 0 if 'rateOf' in head else depth - 1, names)}</apply>"
    return f"<apply><{chance.choice(_OPERATORS if kind < 0.48 else _OPERATORS[:5])}/>{''.join(parts)}</apply>"


def _model(chance: Random, depth: int) -> str:
    trees = (f"{_PARTS['open']}{_tree(chance, depth, _IDS[: 4 if place == 0 else 5])}</math>" for place in range(5))
    return _MODEL.format(*trees, **_PARTS | (_HIERARCHY if chance.random() < 0.2 else {}))


def sbml(chance: Random, damaged: Damage) -> bytes:
    library("libsbml")

    def changed(value: re.Match[str]) -> str:
        if chance.random() > 0.005:
            return value[0]
        flags = ["true", "false"]
        return f'="{chance.choice(flags if value[1] in flags else [*_IDS, *_NUMBERS, "m", "part"])}"'

    text = re.sub(r'="([\w.]*)"', changed, _model(chance, chance.randint(1, 3)))
    if chance.random() < 0.8:
        text = text.replace("version1/core", "version2/core").replace('version="1"', 'version="2"')
        text = text.replace(' fast="false"', "")
    if chance.random() < 0.2:
        text = text.replace("rateRule", "assignmentRule")
    return (damaged(text, chance, _WORDS) if chance.random() < 0.2 else text).encode(errors="replace")


def petab(chance: Random, damaged: Damage) -> bytes:
    library("petab.v1")  # Here, since loading it takes longer than one input may.
    files, content = _TABLES[chance.choice([1, 2])] | {"m.xml": _model(chance, 0)}, io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            if name.endswith(".tsv"):
                header, _, rows = text.partition("\n")
                rows = re.sub(
                    r"[^|\n]+", lambda cell: chance.choice(_CELLS) if chance.random() < 0.02 else cell[0], rows
                )
                text = f"{header}\n{rows}".replace("|", "\t")
            text = damaged(text, chance, [*_CELLS, "(", "+A", "-", "!", "\t"]) if chance.random() < 0.08 else text
            archive.writestr(zipfile.ZipInfo(name), text.encode(errors="replace"))
    return content.getvalue()


def read(content: bytes) -> None:
    """What is imported must also be printed so that it reads back the same."""
    draft = draft_of(in_memory(content, "model"))
    problem = Problem.model_validate(draft.finished())
    assert Problem.model_validate(parse_document(draft.text(), "printed.yaml")) == problem
