"""Dates and times of day, as people and spreadsheets write them."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, Self

from oedengine.errors import ProblemError, quote
from oedengine.files.cells import normal

StartLike = str | date | time
ASK_FOR_START = 'say when time 0 was, as in --start "2026-03-02 08:00"'

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"([0-9]{1,2})(?::([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]{1,9})?))?)? ?(?:([ap])\.? ?m\.?)?"
_MOMENT = re.compile(rf"(?P<day>.+?)(?:(?:t|,? |:)(?P<clock>{_CLOCK}) ?(?P<zone>z|utc|[-+][01][0-9]:?[0-5][0-9])?)?")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
# Only the last form leaves open whether the day or the month comes first.
_DATES = (
    r"(?P<year>[0-9]{4})([-/.年]) ?(?P<month>[0-9]{1,2})[-/.月] ?(?P<day>[0-9]{1,2})日?",
    rf"(?P<day>[0-9]{{1,2}})(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{{3,9}})\.?,?[- /]?{_YEAR}",
    rf"(?P<month>[a-z]{{3,9}})\.? (?P<day>[0-9]{{1,2}})(?:st|nd|rd|th)?,? {_YEAR}",
    rf"(?P<day>[0-9]{{1,2}})\. ?(?P<month>[0-9]{{1,2}})\. ?{_YEAR}",
    rf"(?P<day>[0-9]{{1,2}})(?P<either>[-/])(?P<month>[0-9]{{1,2}})[-/]{_YEAR}",
)
_LONGEST = 60


def time_of_day(cell: Any) -> timedelta | None:
    """The time since midnight of 8:00, 8:00:30 or 8 PM."""
    if isinstance(cell, time):
        return datetime.combine(date.min, cell, None) - datetime.min
    found = re.fullmatch(_CLOCK, normal(cell).lower()) if isinstance(cell, str) else None
    if not found or not (found[2] or found[4]):
        return None
    hours, half = int(found[1]), found[4]
    if hours > (12 if half else 23):
        return None
    hours = hours % 12 + 12 * (half == "p") if half else hours
    return timedelta(hours=hours, minutes=int(found[2] or 0), seconds=float((found[3] or "0").replace(",", ".")))


@dataclass(frozen=True)
class Moment:
    """A date, perhaps with a time of day."""

    days: tuple[date | None, date | None]
    """As it reads with the day first, and with the month first. Most forms read the same."""
    clock: timedelta | None = None
    zone: timedelta | None = None

    @classmethod
    def of(cls, cell: Any) -> Self | None:
        if isinstance(cell, datetime):
            return cls((cell.date(), cell.date()), time_of_day(cell.time()), cell.utcoffset())
        if isinstance(cell, date):
            return cls((cell, cell))
        if not isinstance(cell, str) or not 6 <= len(cell) <= _LONGEST:
            return None
        text = _WEEKDAY.sub("", re.sub(" +", " ", normal(cell).lower()), count=1)
        if any(days := _days(text)):
            return cls(days)
        found = _MOMENT.fullmatch(text)
        if not found or (clock := time_of_day(found["clock"])) is None or not any(days := _days(found["day"])):
            return None
        return cls(days, clock, _zone(found["zone"]))


def _zone(text: str | None) -> timedelta | None:
    if text is None:
        return None
    if text.isalpha():
        return timedelta()
    return timedelta(hours=int(text[:3]), minutes=int(text[0] + text[-2:]))


def _days(text: str) -> tuple[date | None, date | None]:
    found = next(filter(None, (re.fullmatch(form, text) for form in _DATES)), None)
    if found is None:
        return None, None
    year, day, name = int(found["year"]) + 2000 * (len(found["year"]) == 2), int(found["day"]), found["month"]
    named = (number for number, month in enumerate(_MONTHS.split(), 1) if month.startswith(name))
    month = int(name) if name.isdecimal() else next(named, 0)
    first = _date(year, month, day)
    return first, _date(year, day, month) if "either" in found.groupdict() else first


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day)
    except ValueError:
        return None


@dataclass(frozen=True)
class Start:
    """When the problem's time 0 was. A table without dates needs only its time of day."""

    day: date | None
    clock: timedelta | None
    zone: timedelta | None = None

    @classmethod
    def of(cls, given: StartLike) -> Self:
        if (clock := time_of_day(given)) is not None:
            return cls(None, clock)
        moment = Moment.of(given)
        if moment is None or len(days := set(filter(None, moment.days))) > 1:
            raise ProblemError.at(
                "start", f'must look like "2026-03-02 08:00", with the year first, not {quote(given)}'
            )
        return cls(days.pop(), moment.clock, moment.zone)
