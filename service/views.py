"""The dashboard's chores, which the sandbox runs."""

import base64
import json

from oedengine.errors import ProblemError
from oedengine.files.documents import parse_document
from oedengine.files.text import decode_text
from oedengine.files.yaml12 import write_yaml
from oedengine.reports.plots.comparison import side_by_side
from oedengine.reports.plots.page import article
from oedengine.results import Scored, parse_result
from worker.settings import Settings


def result_article(_: Settings, result: bytes) -> str:
    return article(parse_result(result))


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
    try:
        content = base64.b64decode(file.get("base64", ""), validate=True)
    except (TypeError, ValueError):
        raise ProblemError.at("base64", "is not valid base64") from None
    return decode_text(content, str(file.get("name", "")))
