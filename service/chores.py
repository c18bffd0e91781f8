"""What the sandbox does for the API: everything that reads a body or draws a page."""

import base64
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import PydanticSerializationError, to_json

from oedengine.errors import ProblemError
from oedengine.files.documents import data_in, earlier_in, parse_document, schedule_in
from oedengine.files.options import TableOptions
from oedengine.files.text import decode_text
from oedengine.problem.format import Problem
from oedengine.problem.request import Request
from oedengine.problem.shapes import faults_of
from oedengine.results import parse_result
from oedengine.run import describe
from service.bodies import ModelFile, ProblemFile, Replan, TableFile
from worker.records import Submission
from worker.settings import Settings

Body = TypeVar("Body", bound=BaseModel)


def _document(body: bytes) -> Any:
    return parse_document(body, "request.json")


def _shaped(shape: type[Body], body: bytes) -> Body:
    try:
        return shape.model_validate(_document(body))
    except ValidationError as error:
        raise ProblemError(faults_of(error)) from None


def _encoded(document: Any) -> bytes:
    try:
        return to_json(document, inf_nan_mode="strings")
    except PydanticSerializationError:
        raise ProblemError.at("", "this is nested too deeply, or holds text that is not valid Unicode") from None


def _submission(settings: Settings, document: Any) -> Submission:
    request = Request.from_document(document, settings.limits)
    if (request.problem.solver.time_limit or 0) > settings.max_run_seconds:
        most = f"{settings.max_run_seconds:g} s (OED_MAX_RUN_SECONDS)"
        raise ProblemError.at("solver.time_limit", f"must be within this service's limit of {most}")
    stored = _encoded(request.document())
    description = describe(request, settings.limits).model_dump_json().encode()
    name = request.problem.name
    return Submission(name and name[:200], request.task, stored, description)


def check(settings: Settings, body: bytes) -> Submission:
    return _submission(settings, _document(body))


def check_with_source(settings: Settings, body: bytes) -> Submission:
    sent = _document(body)
    return replace(_submission(settings, sent.get("request")), source=_encoded(sent.get("source")))


def replan(settings: Settings, body: bytes, request: bytes, result: bytes) -> Submission:
    from oedengine import experiment

    news = _shaped(Replan, body)
    earlier = Request.from_document(json.loads(request), settings.limits)
    data = [datum.model_dump(exclude_none=True) for datum in news.data]
    later = experiment.replan(earlier, parse_result(result), data, news.now, news.budget)
    return _submission(settings, later.document())


def _content(file: ProblemFile) -> bytes:
    if file.text is not None:
        return file.text.encode(errors="replace")
    try:
        return base64.b64decode(file.base64 or "", validate=True)
    except ValueError:
        raise ProblemError.at("base64", "is not valid base64") from None


def parse(_: Settings, body: bytes) -> bytes:
    file = _shaped(ProblemFile, body)
    text = decode_text(_content(file), file.name) if file.text is None else file.text
    return _encoded({"problem": parse_document(text, file.name), "text": text})


def import_problem(settings: Settings, body: bytes) -> bytes:
    from oedengine.files.importing.sources import draft_of, in_memory

    file = _shaped(ModelFile, body)
    draft = draft_of(in_memory(_content(file), file.name, file.main), None, file.unknown, file.observe, file.keys)
    Problem.model_validate(problem := draft.finished(), limits=settings.limits)
    return _encoded({"problem": problem, "text": draft.text(), "warnings": draft.notices})


def parse_table(_: Settings, body: bytes) -> bytes:
    file = _shaped(TableFile, body)
    readers: dict[str, Callable[..., Any]] = {"data": data_in, "schedule": schedule_in, "earlier": earlier_in}
    found, notices = readers[file.holds](_content(file), file.name, TableOptions.of(file.problem, file.start))
    return _encoded(dict.fromkeys(readers) | {file.holds: found, "warnings": notices})


def plan_csv(_: Settings, result: bytes) -> bytes:
    from oedengine.reports.spreadsheet import csv_file

    return csv_file(parse_result(result))


def report(_: Settings, result: bytes) -> str:
    return parse_result(result).report()
