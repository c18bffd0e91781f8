"""The dashboard's chores, which the sandbox runs."""

import base64
import io
import json
import re
import zipfile
from contextlib import suppress
from typing import Any

from oedengine.errors import ProblemError
from oedengine.files.documents import parse_document
from oedengine.files.text import decode_text
from oedengine.files.yaml12 import write_yaml
from oedengine.problem.request import Request
from oedengine.reports.plots.comparison import side_by_side
from oedengine.reports.plots.page import article, report
from oedengine.reports.wording.designs import verifies
from oedengine.results import Outcome, Scored, Verification, parse_result
from worker.settings import Settings

# What stands between a parameter's name and the number that is its guess, in any of the three formats.
_UP_TO_GUESS = r"""["']?\s*[:=]\s*(?:#.*\s*)?(?:\{[^{}]*?)?["']?guess["']?\s*[:=]\s*"""


def _with_evidence(stored: bytes, source: bytes, *others: bytes) -> tuple[Outcome, list[Verification], str]:
    """A result; of the others, the newest that verifies it under each truth; and its text as it was typed."""
    result, found = parse_result(stored), dict[str, Verification]()
    for own in map(parse_result, others):
        if isinstance(own, Verification) and verifies(own, result):
            found.setdefault(json.dumps(own.truth, sort_keys=True), own)
    return result, sorted(found.values(), key=lambda own: bool(own.truth)), str(_source(source).get("text", ""))


def _source(stored: bytes) -> dict[str, Any]:
    return found if isinstance(found := json.loads(stored or b"null"), dict) else {}


def result_article(_: Settings, *stored: bytes) -> str:
    return article(*_with_evidence(*stored))


def result_report(_: Settings, *stored: bytes) -> str:
    return report(*_with_evidence(*stored))


def comparison_article(_: Settings, first: bytes, second: bytes) -> str:
    one, other = parse_result(first), parse_result(second)
    if not (isinstance(one, Scored) and isinstance(other, Scored)):
        raise ProblemError.at("", "only jobs that optimise or score a schedule can be compared")
    return side_by_side(one, other)


def problem_yaml(_: Settings, request: bytes) -> str:
    """The task is left out, because the dashboard has a menu for it."""
    return write_yaml({key: value for key, value in json.loads(request).items() if key != "task"})


def file_text(_: Settings, body: bytes) -> str:
    file = parse_document(body, "body.json")
    return decode_text(_content(file), str(file.get("name", "")))


def zipped(_: Settings, body: bytes) -> str:
    """Files that were dropped together, as the one zip that an import takes."""
    files, content = parse_document(body, "body.json").get("files"), io.BytesIO()
    if not isinstance(files, list) or not all(isinstance(file, dict) for file in files):
        raise ProblemError.at("files", "must be a list of {name, base64}")
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in {str(file.get("name") or "file"): file for file in files}.items():
            archive.writestr(name, _content(file))
    return base64.b64encode(content.getvalue()).decode()


def _content(file: dict[str, Any]) -> bytes:
    try:
        return base64.b64decode(file.get("base64", ""), validate=True)
    except (TypeError, ValueError):
        raise ProblemError.at("base64", "is not valid base64") from None


def fitted_source(_: Settings, source: bytes, result: bytes) -> str:
    """The problem of a fit's result: as the user's own text with its guesses moved, wherever that says the same."""
    fitted, own = parse_result(result).problem or {}, _source(source)
    text, guesses = str(own.get("text", "")), _guesses(fitted)
    for name, value in guesses.items():
        text = re.sub(rf"(?<![\w.])({re.escape(name)}{_UP_TO_GUESS})[^\s,}}]+", rf"\g<1>{value:.4g}", text, count=1)
    with suppress(ProblemError):
        found = _guesses(Request.from_document(parse_document(text, "")).problem.document())
        if found == {name: float(f"{value:.4g}") for name, value in guesses.items()}:
            return json.dumps(own | {"text": text})
    # This text holds the table's readings itself.
    return json.dumps({"text": write_yaml(fitted), "tables": (own.get("tables") or {}) | {"data": {}}})


def _guesses(problem: dict[str, Any]) -> dict[str, float]:
    found = {name: own.get("guess") for name, own in problem.get("parameters", {}).items() if isinstance(own, dict)}
    return {name: guess for name, guess in found.items() if isinstance(guess, float)}
