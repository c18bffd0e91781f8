"""Ordinary problems on which release 0.1.0 was wrong, and whole studies. Each file names the source of its values."""

import json
import math
from pathlib import Path

import pytest

import oedengine

FILES = [path for folder in ("faults", "studies") for path in sorted((Path(__file__).parent / folder).glob("*.json"))]
CASES = {f"{path.parent.name}-{path.stem}": json.loads(path.read_text()) for path in FILES}
CHECKS = {f"{name}-{i}": (case["problem"], c) for name, case in CASES.items() for i, c in enumerate(case["checks"])}


def figure(result, path):
    """What a dotted path leads to, and its stated error. `times` are the plan's, and `count` is a list's length."""
    found = result.model_dump()
    if path.startswith("times.") and found.get("plan"):
        found = {"times": sorted(r.time for r in result.plan.readings for _ in range(r.count))}
    for key in path.split("."):
        parent = found
        found = found[key] if isinstance(found, dict) else len(found) if key == "count" else found[int(key)]
    return found, math.hypot(parent["standard_error"], parent["discretisation_error"]) if key == "value" else 0


@pytest.mark.parametrize("name", CHECKS)
def test_case(name):
    problem, check = CHECKS[name]
    problem = problem | check.get("change", {})
    design = [check["design"]] if "design" in check else []
    result = getattr(oedengine, check["task"])(problem, *design, **check.get("with", {}))
    if check.get("or_warns") and result.warnings:
        return
    if then := check.get("then"):
        result = oedengine.evaluate(problem | then["change"], result.plan)
    for path, wanted in check["expect"].items():
        got, error = figure(result, path)
        if not isinstance(wanted, dict):
            assert error <= 0.03 * abs(wanted)
            assert abs(got - wanted) <= (0.005 * abs(wanted) + 4 * error if error else 0.001 * abs(wanted)), path
        elif "equals" in wanted:
            assert got == wanted["equals"], path
        elif "near" in wanted:
            assert abs(got - wanted["near"]) <= wanted["within"], path
        else:
            slack = 3 * min(error, 0.01 * abs(got))
            assert wanted.get("at_least", -math.inf) - slack <= got <= wanted.get("at_most", math.inf) + slack, path
