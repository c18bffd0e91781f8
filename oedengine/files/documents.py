"""Problems, schedules and data from files. Every fault names the file, and the line where there is one."""

import json
import re
from collections.abc import Callable
from os import PathLike
from pathlib import PurePath
from typing import Any, TypeVar

from oedengine.errors import quote
from oedengine.files.dates import StartLike
from oedengine.files.options import TableOptions
from oedengine.files.text import decode_text, fault, read_bytes, tidy
from oedengine.problem.format import ProblemLike
from oedengine.problem.schedules import ScheduleInput, ScheduleLike, parse_schedule
from oedengine.problem.shapes import entry
from oedengine.results import Notice

Found = TypeVar("Found")

_DEEPEST = 40
_TOO_DEEP = f"the nesting is deeper than {_DEEPEST} levels"
_FORMATS = {".json": "json", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_document(path: str | PathLike[str]) -> dict[str, Any]:
    """The keys and values of a JSON, YAML or TOML file."""
    return parse_document(read_bytes(path), str(path))


def parse_document(content: bytes | str, name: str) -> dict[str, Any]:
    """The same from a file's content. The suffix of `name` gives the format, or else the text's look does."""
    if isinstance(content, bytes) and content.startswith(_WORKBOOK_MARKS):
        raise fault(name, None, "this is a workbook or an archive; a problem is JSON, YAML or TOML text")
    value = _parse(decode_text(content, name) if isinstance(content, bytes) else tidy(content), name)
    if not isinstance(value, dict):
        raise fault(name, None, "expected keys and their values, such as time and sensors, in JSON, YAML or TOML")
    value.pop("$schema", None)  # it is for editors
    return value


def schedule_in(content: bytes, name: str, options: TableOptions) -> tuple[dict[str, Any] | str, list[Notice]]:
    """A schedule from a table, a document or a saved result, with what was passed over or assumed."""
    if _is_table(content, name):
        from oedengine.files.tables import schedule_from_table

        return schedule_from_table(content, name, options)
    value = _parse(decode_text(content, name), name)
    if isinstance(value, list):
        return {"readings": [item if isinstance(item, dict) else {"time": item} for item in value]}, []
    if isinstance(value, dict) and "schedule" in value:
        plan = value.get("plan")
        value = plan if isinstance(plan, dict) and "readings" in plan else value["schedule"]
    if not isinstance(value, dict | str):
        raise fault(name, None, 'expected a schedule: "uniform", or the key density, weights, readings or protocols')
    return value, []


def as_schedule(schedule: ScheduleLike, path: str = "schedule", problem: Any = None) -> ScheduleInput:
    """A schedule from any of its forms, a result's `schedule` or `plan`, or a file for the problem with these keys."""
    if isinstance(schedule, PathLike) or (isinstance(schedule, str) and "." in schedule):
        return parse_schedule(schedule_in(read_bytes(schedule), str(schedule), TableOptions.of(problem))[0], path)
    return parse_schedule(schedule, path)


def data_in(content: bytes, name: str, options: TableOptions) -> tuple[list[dict[str, Any]], list[Notice]]:
    """Readings that have been taken, from a table or a document, with what was passed over or assumed."""
    if _is_table(content, name):
        from oedengine.files.tables import data_from_table

        return data_from_table(content, name, options)
    value = _parse(decode_text(content, name), name)
    if isinstance(value, dict):
        value = next((item for key, item in value.items() if key.casefold() in ("data", "readings")), None)
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise fault(name, None, "expected a list of {time, sensor, value}, alone or under the key data")
    return value, []


def earlier_in(content: bytes, name: str, options: TableOptions) -> tuple[list[dict[str, Any]], list[Notice]]:
    """Likewise, protocols that other subjects have been through."""
    if _is_table(content, name):
        from oedengine.files.tables import earlier_from_table

        return earlier_from_table(content, name, options)
    value = _parse(decode_text(content, name), name)
    value = entry(value, "earlier") if isinstance(value, dict) else value
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise fault(name, None, "expected a list of {size, controls, readings}, alone or under the key earlier")
    return value, []


def _read(
    parse: Callable[[bytes, str, TableOptions], tuple[Found, list[Notice]]],
    path: str | PathLike[str],
    problem: ProblemLike,
    start: StartLike | None,
    on_notice: Callable[[Notice], object] | None,
) -> Found:
    keys = read_document(problem) if isinstance(problem, str | PathLike) else problem
    found, notices = parse(read_bytes(path), str(path), TableOptions.of(keys, start))
    if on_notice:
        for notice in notices:
            on_notice(notice)
    return found


def read_schedule(
    path: str | PathLike[str],
    problem: ProblemLike,
    *,
    start: StartLike | None = None,
    on_notice: Callable[[Notice], object] | None = None,
) -> dict[str, Any] | str:
    """A file's schedule, in the problem's unit of time. The options are those of `read_data`."""
    return _read(schedule_in, path, problem, start, on_notice)


def read_data(
    path: str | PathLike[str],
    problem: ProblemLike,
    *,
    start: StartLike | None = None,
    on_notice: Callable[[Notice], object] | None = None,
) -> list[dict[str, Any]]:
    """A file's readings, as the problem's `data` takes them.

    `start` is when time 0 was, such as "2026-03-02 08:00", for a table of dates or clock times.
    `on_notice` is told of each column that is passed over, and of each assumption.
    """
    return _read(data_in, path, problem, start, on_notice)


def read_earlier(
    path: str | PathLike[str],
    problem: ProblemLike,
    *,
    start: StartLike | None = None,
    on_notice: Callable[[Notice], object] | None = None,
) -> list[dict[str, Any]]:
    """A file's subjects or runs, as the problem's `earlier` takes them. The options are those of `read_data`."""
    return _read(earlier_in, path, problem, start, on_notice)


def _is_table(content: bytes, name: str) -> bool:
    suffix = PurePath(name).suffix.lower()
    if content.startswith(_WORKBOOK_MARKS) or suffix in (".csv", ".tsv", ".xlsx"):
        return True
    keys = "readings|weights|density|data|schedule|protocols|controls|earlier"
    document = rf"(?im)\A\s*(\{{|\[|\"?uniform\"?\s*\Z)|^({keys}) *[:=]"
    return suffix not in _FORMATS and not re.search(document, decode_text(content, name)[:10_000])


def _parse(text: str, name: str) -> Any:
    if not text.strip():
        raise fault(name, None, "the file is empty")
    form = _FORMATS.get(PurePath(name).suffix.lower()) or _sniff(text)
    if form == "yaml":
        from oedengine.files.yaml12 import parse_yaml

        return _plain(parse_yaml(text, name), name)
    try:
        return _plain(_forgiving(_parse_json if form == "json" else _parse_toml, text, name), name)
    except RecursionError:
        raise fault(name, None, _TOO_DEEP) from None


def _sniff(text: str) -> str:
    first = next((line for line in map(str.strip, text[:10_000].split("\n")) if line and line[0] != "#"), "")
    if re.match(r"""\[\[?[^\W\d][\w."' -]*\]\]?\s*(#|$)|[\w."'-]+\s*=""", first):
        return "toml"
    return "json" if re.match(r'\s*(\{\s*"|\[)', text) else "yaml"


def _forgiving(parse: Callable[[str, str], Any], text: str, name: str) -> Any:
    """JSON and TOML have no typographic minus, but numbers pasted from a paper do."""
    try:
        return parse(text, name)
    except ValueError:
        if "−" not in text:
            raise
        return parse(re.sub(r"−(?=[0-9])", "-", text), name)


def _plain(value: Any, name: str, depth: int = 0) -> Any:
    """Bound the depth, and turn TOML's dates into the text that JSON would hold."""
    if not isinstance(value, dict | list):
        return value if value is None or isinstance(value, str | int | float) else str(value)
    if depth > _DEEPEST:
        raise fault(name, None, _TOO_DEEP)
    if isinstance(value, dict):
        return {key: _plain(item, name, depth + 1) for key, item in value.items()}
    return [item if type(item) is float else _plain(item, name, depth + 1) for item in value]


class _RepeatedKeyError(Exception):
    pass


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise _RepeatedKeyError
    return found


def _parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique, strict=False)
    except _RepeatedKeyError:
        raise fault(name, *_repeated_key(text)) from None
    except json.JSONDecodeError as error:
        raise fault(name, *_json_mistake(error)) from None
    except ValueError:
        raise fault(name, None, "a number has too many digits") from None


def _repeated_key(text: str) -> tuple[int | None, str]:
    open_objects: list[dict[str, int]] = []
    for token in re.finditer(r'("(?:[^"\\]|\\.)*+")(\s*:)?|[{}]', text):
        if token[0] == "{":
            open_objects.append({})
        elif token[0] == "}":
            open_objects.pop()
        elif token[2]:
            key = json.loads(token[1], strict=False)
            if (first := open_objects[-1].setdefault(key, token.start())) != token.start():
                earlier, line = (text.count("\n", 0, place) + 1 for place in (first, token.start()))
                return line, f"the key {quote(key)} is given twice; first on line {earlier}"
    return None, "a key is given twice"


def _json_mistake(error: json.JSONDecodeError) -> tuple[int, str]:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 80]
    line, reason = (
        error.lineno,
        f"{error.msg[0].lower()}{error.msg[1:].removesuffix(' at')} at column {error.colno}",
    )
    if (before.endswith(",") and after.startswith(("}", "]"))) or "trailing comma" in error.msg:
        line, reason = before.count("\n") + 1, "remove the comma after the last item"
    elif after.startswith(("//", "/*", "#")):
        reason = "JSON has no comments; YAML and TOML do"
    elif after.startswith(("'", "“", "”", "‘", "„")):
        reason = 'text needs straight double quotes (")'
    elif re.search(r"[0-9],\Z", before[-2:]) and after[:1].isdigit():
        reason = "write decimals with a point"
    elif not after.strip():
        line, reason = before.count("\n") + 1, "the file ends before its brackets close"
    return line, f"this is not valid JSON: {reason}"


def _parse_toml(text: str, name: str) -> Any:
    import tomllib

    # tomllib's work grows with the square of a dotted key's length.
    part = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
    if deep := re.search(rf"(?m)(?:^|[{{,\[])[ \t]*+(?:{part}[ \t]*+\.[ \t]*+){{{_DEEPEST}}}", text):
        raise fault(name, text.count("\n", 0, deep.start()) + 1, _TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        line = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        if re.search("overwrite|twice|Duplicate|redefine|immutable", reason):
            key = inline[1] if (inline := re.search("key '(.*)'", reason)) else lines[line - 1].split("=")[0]
            raise fault(name, line, f"the key {quote(key.strip(' []'))} is given twice") from None
        hint = "; text and expressions need straight quotes" if reason == "Invalid value" else ""
        raise fault(name, line, f"this is not valid TOML: {reason[:1].lower()}{reason[1:200]}{hint}") from None
    except ValueError:
        raise fault(name, None, "a number has too many digits") from None
