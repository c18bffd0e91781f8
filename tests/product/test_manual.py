"""The manual builds, its examples run, and its references are complete."""

import json
import re
import subprocess
import sys

import jsonschema_rs
import pytest

import oedengine
from oedengine import examples
from oedengine.files.documents import read_document
from oedengine.problem.schema import json_schema
from tests.product import manual

DOCS = manual.ROOT / "docs"


@pytest.mark.parametrize("page", [*filter(manual.runnable, manual.PAGES)], ids=lambda page: page.stem)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    needs_service = any(manual.SERVICE in block["text"] for block in manual.runnable(page))
    for command, shown, real in manual.run(page, request.getfixturevalue("service").url if needs_service else None):
        assert manual.agree(shown, real), f"{command} prints\n{real}\nRefresh: python -m tests.product.manual {page}"


def test_a_stale_output_is_noticed():
    assert manual.agree("Take 2 at 1:30, sd 0.301", "Take 2   at 1:31, sd 0.302")
    assert not manual.agree("Take 2 at 1:30", "Take 2 at 1:45")
    assert not manual.agree("Take 2 ± 1", "Spend 2 ± 1")


def test_the_manual_builds_without_a_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=manual.ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    for name in ("README.md", "CONTRIBUTING.md"):
        links = re.findall(r"\]\((?!http)([^)#]+)", (manual.ROOT / name).read_text("utf-8"))
        assert links
        assert [link for link in links if not (manual.ROOT / link).exists()] == []


def test_the_published_schema_is_current():
    published = json.loads((DOCS / "schema.json").read_bytes())
    assert published == json_schema(), "python -m oedengine.problem.schema > docs/schema.json"


def test_the_schema_takes_the_examples_and_marks_mistakes():
    validator = jsonschema_rs.validator_for(json_schema())
    for name in examples.names():
        validator.validate(read_document(examples.path(name)))
    good = read_document(examples.path("logistic"))
    assert validator.is_valid(good | {"objective": {"of": "rate"}, "schedule": "uniform"})
    for mistake in ({"budgte": 1}, {"budget": -1}, {"parameters": {"k": {"distribution": "normal"}}}):
        assert not validator.is_valid(good | mistake)


def test_the_references_name_every_key_and_export():
    schema = json_schema()
    keys = {key for shape in (schema, *schema["$defs"].values()) for key in shape.get("properties", ())}
    fields = {name for kind in ("Optimisation", "Simulation") for name in getattr(oedengine, kind).model_fields}
    for page, names in (("format", keys), ("results", fields), ("python", oedengine.__all__)):
        pages = [page, *(["noise", "quantities", "rivals", "studies", "import", "fitting"] if page == "format" else [])]
        text = "".join((DOCS / "reference" / f"{name}.md").read_text("utf-8") for name in pages)
        code = " ".join(re.findall(r"`[^`\n]+`", text))
        assert set(names) - set(re.findall(r"\w+", code)) <= {"$schema"}
