"""Callers ask an objective, a law or a method what it can do, and never test its name."""

import ast
from pathlib import Path
from typing import get_args

import oedengine
from oedengine.problem.noise import Noise
from oedengine.problem.question import Kind, MethodName

ROOT = Path(oedengine.__file__).parent
LAWS = get_args(Noise.model_fields["distribution"].annotation)
NAMES = {"kind": get_args(Kind), "objective": get_args(Kind), "distribution": LAWS}
NAMES |= dict.fromkeys(("method", "name", "asked"), get_args(MethodName))
# The format's checks, other formats' readers, and the modules whose job is to choose a method.
EXEMPT = ("problem/", "files/importing/", "solving/choice.py", "protocols/choice.py", "protocols/routing.py")
# A method may know its own name, and a report may name the method that was used.
EXEMPT += ("methods/gaussian/draws.py", "reports/wording/model.py")


def name_checks(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            names = NAMES.get(getattr(node.left, "attr", getattr(node.left, "id", "")), ())
            parts = [part for side in node.comparators for part in ast.walk(side)]
            if names and any(
                getattr(own, "value", None) in names or getattr(own, "id", "") == "COUNTS" for own in parts
            ):
                yield ast.unparse(node)


def test_no_module_tests_a_name():
    assert list(name_checks('a = law.distribution in ("poisson", "x") or b.kind != "logdet"')) != []
    paths = [path for path in ROOT.rglob("*.py") if not path.relative_to(ROOT).as_posix().startswith(EXEMPT)]
    assert [(path.name, found) for path in paths for found in name_checks(path.read_text())] == []
