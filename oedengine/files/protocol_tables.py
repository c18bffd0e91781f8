"""Designs and earlier runs from a table whose columns tell its protocols or subjects apart."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from oedengine.errors import quote
from oedengine.files.cells import is_missing, unguard
from oedengine.files.columns import CONTROL_PREFIX, TAKEN, Column
from oedengine.files.sheets import Row, Table

ROLES = ("protocol", "group", "size", "control")


def with_protocol_columns(table: Table, of_subjects: bool) -> Table:
    """Finds the columns of `ROLES`. With `of_subjects`, any that names a subject or a run tells protocols apart."""
    options = table.options

    def role(column: Column) -> str | None:
        title = column.title.casefold()
        if _control_of(table, column):
            return "control"
        if title in ("protocol", "size") or (title == "group" and options.groups and not of_subjects):
            return title
        return "protocol" if of_subjects and (column.role == "subject" or title == "id") else column.role

    columns = [
        column if column.role in ("time", "reading") else replace(column, role=role(column)) for column in table.columns
    ]
    rows = [(line, list(cells)) for line, cells in table.rows]
    labels = [column.place for column in columns if column.role == "protocol"]
    for number, (_, cells) in enumerate(rows[1:]):
        above = rows[number][1]
        # What belongs to a protocol is often written on its first row alone.
        if labels and all(cells[place] in ("", above[place]) for place in labels):
            for place in [column.place for column in columns if column.role in ROLES and cells[column.place] == ""]:
                cells[place] = above[place]
    return replace(table, columns=columns, rows=rows)


def _control_of(table: Table, column: Column) -> tuple[str, int | None] | None:
    """The control's name, and the step."""
    found = re.fullmatch(rf"({re.escape(CONTROL_PREFIX)})?(.*?)(?:\[([0-9]{{1,6}})\])?", column.title, re.DOTALL)
    assert found
    alike = [name for name in table.options.controls if name.casefold() == found[2].casefold()]
    names = [found[2]] if found[2] in alike else alike
    if len(names) != 1 or (not found[1] and found[2].casefold() in TAKEN):
        return None
    return names[0], None if found[3] is None else int(found[3])


def _settings(table: Table, row: Row) -> dict[str, Any]:
    found: dict[str, dict[int | None, float]] = {}
    for column in table.having("control"):
        name, step = _control_of(table, column) or ("", None)
        if not is_missing(table.cell(row, column)):
            if step in found.setdefault(name, {}):
                raise table.fault(f"the column {quote(column.title)} is given twice")
            found[name][step] = table.number(row, column)
    for name, steps in found.items():
        if set(steps) not in ({None}, set(range(len(steps)))):
            raise table.fault(f"{quote(name)} needs one value, or one for each step from {quote(name + '[0]')} on", row)
    return {name: steps.get(None, [steps.get(step) for step in range(len(steps))]) for name, steps in found.items()}


def _head(table: Table, row: Row) -> dict[str, Any]:
    """What the row says of its protocol."""
    head: dict[str, Any] = {"controls": settings} if (settings := _settings(table, row)) else {}
    if (group := table.one("group")) and table.cell(row, group) != "":
        head["group"] = unguard(str(table.cell(row, group)))
    if (size := table.one("size")) and not is_missing(table.cell(row, size)):
        if (count := table.number(row, size)) < 1 or count % 1:
            raise table.fault(f"{quote(size.title)} must be a whole number of subjects, not {count:g}", row)
        head["size"] = int(count)
    return head


def protocols_in(table: Table, readings: Callable[[Table], list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Without a column that names them, rows with the same settings are one protocol; without time, each row is."""
    labels, parts = table.having("protocol"), dict[Any, tuple[dict[str, Any], list[Row]]]()
    for row in table.rows:
        head, key = _head(table, row), tuple(str(table.cell(row, column)).removesuffix(".0") for column in labels)
        if any(label.casefold().rstrip(":") in ("total", "sum") for label in key):
            raise table.fault("this looks like a row of totals; remove it, or give the protocol another name", row)
        alone = table.options.timeless and not labels
        first, rows = parts.setdefault(
            row[0] if alone else (key, head.get("group")) if labels else repr(head), (head, [])
        )
        if first != head:
            raise table.fault(f"the size or the controls of {quote(', '.join(key))} differ from line {rows[0][0]}", row)
        rows.append(row)
    single = {"size": 1} if table.options.timeless and len(parts) > 1 else {}
    return [single | head | {"readings": readings(replace(table, rows=rows))} for head, rows in parts.values()]
