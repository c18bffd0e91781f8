"""What a table's headers say that its columns hold."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from oedengine.files.cells import as_unit, seconds_in, unguard

_SAMPLING = "((sample|sampling|collection|actual) )?"
_NUMBERED = "( ?(id|no|nr|number|name|code|#))?"
_NAMES = {
    "time": "time|times|t|time point|timepoint|sample time|sampling time|collection time",
    "elapsed": "elapsed( time)?|time elapsed|time since start",
    "clock": f"{_SAMPLING}(clock( time)?|time of day|hour of day)",
    "date": f"{_SAMPLING}(date|date ?time|date (and|&) time|time ?stamp)|datum",
    "day": f"(study |{_SAMPLING})day",
    "time unit": "time ?units?|units? of time",
    "unit": "units?|uom",
    "value unit": ".+ units?",
    "sensor": "sensor|sensors|channel|sensor name",
    "count": "count|counts|n|replicates",
    "weight": "weight|weights|share",
    "budget": "budget",
    "value": "value|values|reading|measurement|observation|result|dv",
    "marked": "#.*",
    "reported": "gain|window( .*)?",
    "row": "index|no|nr|row|unnamed: 0",
    "label": f"id|(sample|specimen|tube|vial|aliquot|barcode|label){_NUMBERED}",
    "remark": "(notes?|comments?|remarks?)( .*)?|description",
    "person": "operator|analyst|technician|initials|(taken|sampled|measured|checked) by",
    "subject": (
        "(subject|subj|u?subjid|patient|participant|volunteer|individual|donor|animal|mouse|rat|dog|group|arm|cohort"
        f"|treatment|period|occasion|experiment|run|batch|reactor|flask|culture|well|replicate|rep){_NUMBERED}"
    ),
    "dosing": "amt|evid|mdv|cmt|addl",
    "limit": "cens|censored|[lu]?loq|l?lod|blq|bql|limit",
}
_TIMES = ("time", "elapsed", "clock", "unit of time", "date", "day")
"""The roles that can give the times, the first choice first."""
CONTROL_PREFIX = "control."
TAKEN = ("protocol", "group", "size", "time", "time_unit", "sensor", "count", "value", "window_from", "window_to")
"""Headers that keep their own meaning, so that a control of that name needs the prefix."""


@dataclass(frozen=True)
class Column:
    place: int
    title: str
    """As it was written, without its unit."""
    role: str | None
    """A key of _NAMES, "site", "entry" (of a list of values), "reading" (of the sensor of that name), or None."""
    unit: str | None = None
    kind: str | None = None
    """For the column of times, which of _TIMES its header is."""


def _column(place: int, cell: Any) -> Column:
    title = unguard(str(cell))
    if len(title) > 200:
        return Column(place, title, "marked" if title[0] == "#" else None)
    bracketed = re.fullmatch(r"(.+?) *[(\[（]([^\d()\[\]][^()\[\]]*|1/[^()]+)[)\]）]", title, re.DOTALL)
    title, unit = (bracketed[1].strip(), as_unit(bracketed[2].strip())) if bracketed else (title, None)
    words = re.sub(r"[\s_./-]+", " ", unicodedata.normalize("NFKC", title).casefold()).strip(" :")
    if (spelt := re.fullmatch(r"(?:time|t)(?: in)? (\w+)", words)) and seconds_in(spelt[1]):
        return Column(place, title, "time", spelt[1])
    if len(words) > 2 and (seconds := seconds_in(words)):
        return Column(place, title, "day" if seconds == seconds_in("day") else "unit of time", words)
    if site := re.fullmatch(r"site[ ._](.+)", title, re.IGNORECASE):
        return Column(place, site[1], "site")
    if re.fullmatch(r"value ?[0-9]{1,9}", words):
        return Column(place, title, "entry")
    role = next((role for role, names in _NAMES.items() if re.fullmatch(names, words)), None)
    return Column(place, title, role, "day" if role == "day" else unit)


def _with_readings(columns: list[Column], sensors: Collection[str]) -> list[Column]:
    """In a table with a column for each sensor, a sensor's name means the sensor, even if it is "day" or "rat"."""
    folded = {name.casefold() for name in sensors}

    def is_sensor(column: Column) -> bool:
        name = re.sub(r"\[[0-9]+\]$", "", column.title)
        return name in sensors or (name.casefold() in folded and column.role not in _TIMES)

    others = [column.role for column in columns if not is_sensor(column)]
    if {"sensor", "value", "entry"} & set(others) or not set(_TIMES) & set(others):
        return columns
    return [replace(column, role="reading") if is_sensor(column) else column for column in columns]


def columns_of(cells: list[Any], sensors: Collection[str] = ()) -> list[Column]:
    """If any column can give the times, the best one gets the role "time"."""
    columns = _with_readings([_column(place, cell) for place, cell in enumerate(cells)], sensors)
    best = next((role for role in _TIMES if any(column.role == role for column in columns)), "")

    def settled(column: Column) -> Column:
        if column.role == best:
            return replace(column, role="time", kind=best)
        return replace(column, role=None) if column.role in ("elapsed", "unit of time") else column

    return list(map(settled, columns))


def control_cells(controls: Mapping[str, float | list[float]]) -> dict[str, float]:
    """header → setting. Each step has a column, and a control that is named like another column gets a prefix."""
    cells: dict[str, float] = {}
    for name, value in controls.items():
        header = f"{CONTROL_PREFIX}{name}" if name.casefold() in TAKEN else name
        cells |= (
            {f"{header}[{step}]": own for step, own in enumerate(value)} if isinstance(value, list) else {header: value}
        )
    return cells
