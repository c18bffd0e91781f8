"""What a spreadsheet's cell means: a number in any locale, a time with its unit, or guarded text."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import time, timedelta
from typing import Any, Self

from oedengine.errors import quote

_UNITS = {
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
    604800.0: "wk week weeks",
    31557600.0: "y yr yrs year years",
}
_SECONDS = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}

# A spreadsheet may split a line at any of these marks, whatever the file meant, and run what follows.
_START, _SIGN = r"(^|[,;\t\n\r])", r"""(?=[\s"]*[=+\-@'＝＋－＠]|[\t\r])"""
_FORMULA, _GUARDED = re.compile(_START + _SIGN), re.compile(f"{_START}'{_SIGN}")

_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# Leading zeros, as in 01/07, or a bottom of four digits that looks like a year, belong to a date.
_FRACTION = re.compile(r"([-+]?[1-9][0-9]{0,14}) ?/ ?(?!(?:19|20)[0-9]{2}(?<!2000)$)([1-9][0-9]{0,14})")
_CLOCK = re.compile(r"(-?)([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?")


_WORDS = "abcdefghijklmnopqrstuvwxyz% "
CLOCK_UNIT = "h:mm"
_MISSING = ("", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "—", ".")
_LIMIT = re.compile(
    r"([<>≤≥]=?|below|above|less than) ?([-+]?[.,]?[0-9]\S*( \S+)?|[a-z]{0,2}(lo[dq]|[dq]l)|.*limit.*)"
    r"|blq|bql|[ab]l?lo[dq]|alq|bdl|n\.?[dq]\.?|not (detected|quantifiable)|undetect(able|ed)"
)
_BOUND = re.compile(r"(?:[<>≤≥]=?|below|above|less than) ?([-+]?[.,]?[0-9].*)")
_ABOVE = re.compile(r"[>≥].*|above.*|al?lo[dq]|alq")
LIMITS = "a limit belongs in the reading's own cell, as in <0.2 or BLQ, and needs a sensor that reads one number"


@dataclass(frozen=True)
class Formula:
    """A workbook's cell whose formula has no stored value."""

    address: str


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and normal(cell).casefold() in _MISSING


def is_limit(cell: Any) -> bool:
    """Such as <0.2 or BLQ."""
    return isinstance(cell, str) and bool(_LIMIT.fullmatch(normal(cell).casefold()))


def as_unit(text: str | None) -> str | None:
    """A header's unit of time, with one spelling for hours and minutes."""
    return CLOCK_UNIT if re.fullmatch(r"(?i)h{1,2}:m(m|in)?(:ss?)?", text or "") else text


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time, or None if it is not one that we know."""
    return _SECONDS.get((unit or "").strip().rstrip(".").casefold())


def guard(text: str) -> str:
    """Text that no spreadsheet will take for a formula."""
    return _FORMULA.sub(r"\1'", text)


def unguard(text: str) -> str:
    return _GUARDED.sub(r"\1", text)


def normal(text: str) -> str:
    # NFKC would turn 10² into 102, so only full-width forms are folded.
    text = re.sub("[！-～]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub("[−–‒‐]", "-", text).replace("\u00a0", " ").replace("\u202f", " ").strip()


def _read(text: str, decimal: str) -> float | None:
    """The number, if the text is one with this decimal mark."""
    group, mark = "[ '’" + ("," if decimal == "." else ".") + "]", re.escape(decimal)
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+)"
    if not re.fullmatch(rf"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?", text):
        return None
    return float(re.sub(group, "", text).replace(",", "."))


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool)
    return bool(_FRACTION.fullmatch(normal(cell))) or any(_read(normal(cell), mark) is not None for mark in ".,")


@dataclass(frozen=True)
class Numbers:
    """How one file writes numbers. Only a cell such as 1,234 needs the others to say what it means."""

    decimal: frozenset[str]
    """The marks that are decimal in such a cell."""
    grouping: frozenset[str]
    """The marks that set off thousands there."""

    @classmethod
    def of(cls, cells: Iterable[Any], separator: str) -> Self:
        decimal, grouping, unsure = set(), set(), set()
        for text in {normal(cell).rstrip(_WORDS).lstrip("<>≤≥= ") for cell in cells if isinstance(cell, str)}:
            if _EITHER.fullmatch(text):
                unsure.add(text[-4])
            elif len(marks := [mark for mark in ".," if _read(text, mark) is not None]) == 1:
                decimal |= set(text) & set(marks)
                grouping |= set(text) & (set(".,") - set(marks))
        if not decimal and not grouping:
            decimal = {","} if separator == ";" and unsure == {","} else set() if "," in unsure else {"."}
        elif decimal == {"."} and separator == ",":
            grouping.add(",")
        return cls(frozenset(decimal - grouping), frozenset(grouping - decimal))

    def number(self, cell: Any) -> float:
        """Raises ValueError with the rest of a sentence that starts with the column's name."""
        if cell == "":
            raise ValueError("is empty")
        value = self._text(normal(cell)) if isinstance(cell, str) else cell if is_number(cell) else None
        if is_limit(cell):
            raise ValueError(f"must be a number, not {quote(cell)}: {LIMITS}")
        # A workbook's whole numbers may be too large for a float.
        if value is None or not abs(value) <= sys.float_info.max:
            raise ValueError(f"must be a number, not {quote(cell)}")
        return float(value)

    def beyond(self, cell: str) -> dict[str, float | str]:
        """A cell that `is_limit`, as the keys of a reading. Without a number it means the sensor's own limit."""
        text = normal(cell).casefold()
        bound = _BOUND.fullmatch(text)
        return {"above" if _ABOVE.fullmatch(text) else "below": self.number(bound[1]) if bound else "limit"}

    def _text(self, text: str) -> float | None:
        if fraction := _FRACTION.fullmatch(text):
            return float(fraction[1]) / float(fraction[2])
        if not _EITHER.fullmatch(text):
            return point if (point := _read(text, ".")) is not None else _read(text, ",")
        small, large = text.replace(",", "."), text[:-4] + text[-3:]
        if text[-4] not in self.decimal | self.grouping:
            raise ValueError(f"is ambiguous: {quote(text)} could be {small} or {large}; write {text}0 or {large}")
        return float(small if text[-4] in self.decimal else large)

    def time(self, cell: Any, stated: str | None, wanted: str | None) -> float:
        """A time in the problem's unit, `wanted`. The column's header may have `stated` another."""
        if isinstance(cell, time | timedelta) or _CLOCK.fullmatch(normal(str(cell))):
            if stated != CLOCK_UNIT and seconds_in(stated or wanted) != 3600:
                raise ValueError(
                    f'is ambiguous: {quote(cell)} is read as h:mm only under "time (h)" or if time.unit is h'
                )
            return _convert(_hours(cell), "h", wanted)
        if stated == CLOCK_UNIT:
            raise ValueError(f"must be hours and minutes, as its header says, not {quote(cell)}")
        with_unit = re.fullmatch(r"(.*[0-9]) ?([a-zA-Z]+)", cell) if isinstance(cell, str) else None
        if with_unit and (seconds_in(with_unit[2]) or with_unit[2] == wanted):
            if not (stated or wanted):
                raise ValueError(f"has a unit in {quote(cell)}, but the problem has no time.unit to convert it to")
            return _convert(self.number(with_unit[1]), with_unit[2], wanted or stated)
        return _convert(self.number(cell), stated, wanted)


def _hours(cell: time | timedelta | str) -> float:
    if isinstance(cell, timedelta):
        return cell.total_seconds() / 3600
    sign, hours, minutes, seconds = _CLOCK.findall(normal(str(cell)))[0]
    return (int(hours) + int(minutes) / 60 + float(seconds or 0) / 3600) * (-1 if sign else 1)


def _convert(value: float, unit: str | None, wanted: str | None) -> float:
    if not unit or not wanted or unit.casefold().rstrip("s") == wanted.casefold().rstrip("s") != "":
        return value
    have, want = seconds_in(unit), seconds_in(wanted)
    if not have or not want:
        raise ValueError(f"is in {quote(unit)}, which cannot be converted to the problem's {quote(wanted)}")
    return value if have == want else value * have / want
