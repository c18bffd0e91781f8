"""The parsers, each with a maker of inputs: well-formed ones, then damaged a little or blown up."""

import io
import json
import re
import zipfile
from datetime import date, datetime, time, timedelta
from functools import cache
from random import Random
from typing import Any

from openpyxl import Workbook

from fuzz import models
from fuzz.harness import Target
from oedengine import examples
from oedengine.expressions.graph import FUNCTIONS
from oedengine.files.documents import data_in, earlier_in, parse_document, schedule_in
from oedengine.files.options import TableOptions
from oedengine.files.yaml12 import write_yaml
from oedengine.problem.request import Request
from oedengine.run import describe

_ODD = [*"\0\t\r\n \"'\\,;:#&*!|>%@`{}[]()-?.=+e09", "\u2028", "\x85", "\ufeff", "−", "β", "²", "١", "１", "\ud800"]
_NUMBERS = ["0", "1", "2", "-1", "0.5", ".5", "1e308", "1e-320", "1e999", "9" * 400, "007", "1,234", "1.234,5"]
_YAML = [
    "&a.b ",
    "*a.b",
    "<<: ",
    "? ",
    "- ",
    ": ",
    "---\n",
    "!!str ",
    "!x ",
    "|\n",
    "%TAG ! x\n",
    ".inf",
    "0x1f",
    "\n  ",
]
_HEADERS = (
    "time|Time (min)|t|time (hh:mm)|day|hour|Date|timestamp|clock|unit|time unit|sensor|value|value 1|value 2|count"
    "|weight|budget|a|b|a|b|x|site.z|ID|Subject|Notes|#x||AMT|window_from"
)
_CELLS = {
    "clock": ["8:00", "12:30 PM", "26:00", "0:00:59.5", "23:59", "-1:30", "90 min", "8 am"],
    "date": ["2026-03-02", "03/04/2026", "2.3.26", "2 Mar 2026", "2026-03-02T10:00Z", "0001-01-01", "9999-12-31 23:59"],
    "day": ["Day 1", "Day 0", "D2", "1", "-1", "2"],
    "unit": ["h", "min", "mg/L", "y"],
    "sensor": ["a", "b", "'=a", "a[1]"],
    "odd": ["", "NA", ".", "<0.2", "BLQ", "#REF!", "Total", "25%", "=1+1", "-"],
    "number": ["1", "2", "3", "0.5", "8", "26"],
}
_ITEMS = {
    "EVID": ["0", "1", "2", "3", "4", "101"],
    "MDV": ["0", "0", "1"],
    "CMT": ["1", "2", "3", "gut", "-2"],
    "RATE": ["0", "0", "5", "-2", "-1"],
    "DUR": ["0", "0", "2"],
    "ADDL": ["0", "0", "3", "1e9"],
    "II": ["12", "12", "0", "1:30"],
    "SS": ["0", "0", "0", "1"],
    "CENS": ["0", "0", "1", "-1"],
    "BLQ": ["0", "0", "1"],
    "DVID": ["1", "2", "a"],
    "WT": ["70", "70", "70", "."],
    "dose": ["10"],
    "TAD": ["0", "1"],
    "C": [".", ".", ".", "C"],
    "Date": _CELLS["date"][:2],
}
_DOSED = [
    [],
    [{"state": "gut", "amount": "0.8 * dose", "time": "lag"}],
    [{"state": "body", "amount": 9, "time": 0, "duration": "lag"}],
]
_TYPED = [date(2026, 3, 2), datetime(1900, 1, 1, 2), time(8), timedelta(days=-3), True, None, 1.5, 10**300, "=A1"]
# Reading takes time in proportion to the length, so the cap on time goes with this.
_LONGEST = 300_000
_REPEATS = [1] * 30 + [2, 2, 50, 50, 5000, 100_000]
_LAYOUTS = ["time", "time|unit", "day|time", "Date|clock", "Date|time", "day|Date|clock", "timestamp", "time|clock"]
_STARTS = [None, *["2026-03-02 08:00"] * 5, "2026-03-02", "8:00", "0001-01-01T00:00+14:00", "9999-12-31 23:59"]


def _damaged(text: str, chance: Random, words: list[str]) -> str:
    for _ in range(chance.choice([0, 0, 1, 1, 2, 5])):
        start = chance.randint(0, len(text))
        piece = text[start : start + chance.choice([0, 1, 1, 3, 30])]
        # Long runs find work that grows with the square of the length.
        new = chance.choice(["", piece, chance.choice(_ODD), chance.choice(words)]) * chance.choice(_REPEATS)
        text = text[:start] + new + text[start + len(piece) :]
    return text[:_LONGEST]


def _encoded(text: str, chance: Random) -> bytes:
    content = text.encode(chance.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "utf-32", "cp1252"]), "replace")
    cut = chance.randint(0, len(content))
    return content[:cut] + chance.randbytes(5) + content[cut + 3 :] if chance.random() < 0.05 else content


def _formula(chance: Random, depth: int) -> str:
    kind = chance.random()
    if depth == 0 or kind < 0.2:
        return chance.choice(["k", "k", "t", "pi", *_NUMBERS[:8]])
    if kind < 0.5:
        name = chance.choice(list(FUNCTIONS))
        return f"{name}({', '.join(_formula(chance, depth - 1) for _ in range(FUNCTIONS[name][0]))})"
    sign = chance.choice(["+", "-", "*", "/", "^", "%", "<", "==", "and", "or not", "* -"])
    return f"({_formula(chance, depth - 1)} {sign} {_formula(chance, depth - 1)})"


def _expression(chance: Random) -> str:
    return _damaged(_formula(chance, chance.randint(1, 5)), chance, ["(", "-", "not ", "^k", "+k", "exp(", *_NUMBERS])


def _read_expression(text: str) -> None:
    """As far as `oed check` goes, which differentiates it too."""
    sensors = {"s": {"observes": text, "noise": {"sd": 1}}}
    describe(
        Request.from_document({"time": {"end": 1, "points": 5}, "parameters": {"k": {"guess": 1}}, "sensors": sensors})
    )


@cache
def _documents() -> list[tuple[str, str]]:
    problems = [json.loads(examples.path(name).read_bytes()) for name in examples.names() if name != "heat"]
    toml = (
        'budget = 1\n[time]\nend = 1\n[parameters]\nk = {guess = 1}\n[sensors.s]\nobserves = "k * t"\nnoise.sd = 0.1\n'
    )
    aliases = "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(30))
    return [
        *(("a.yaml", write_yaml(problem)) for problem in problems),
        *(("a.json", json.dumps(problem, indent=1)) for problem in problems[:3]),
        ("a.toml", toml),
        ("a.yaml", f"a0: &a0 {{b: 1}}\n{aliases}"),
    ]


def _document(chance: Random) -> tuple[bytes, str]:
    name, text = chance.choice(_documents())
    return _encoded(_damaged(text, chance, _YAML + _NUMBERS), chance), chance.choice([name, name, ""])


def _read_document(given: tuple[bytes, str]) -> None:
    Request.from_document(parse_document(*given))


def _rows(chance: Random) -> list[list[Any]]:
    headers = _HEADERS.split("|")
    titles = chance.choice(_LAYOUTS).split("|") if chance.random() < 0.7 else [chance.choice(headers[:8])]
    titles += [chance.choice(["a", "value", "value"]), *chance.choices(headers, k=chance.choice([0, 0, 1, 2]))]
    chance.shuffle(titles)

    def cells_for(title: str) -> list[str]:
        fitting = next((kind for kind in _CELLS if kind in title.lower().replace("stamp", "date")), "number")
        return _CELLS[chance.choice([fitting] * 40 + list(_CELLS))] if chance.random() < 0.97 else _NUMBERS

    pools = list(map(cells_for, titles))
    body = [[chance.choice(_CELLS["odd"] if chance.random() < 0.05 else pool) for pool in pools] for _ in range(4)]
    return [titles, *body[: chance.randint(1, 4)]]


def _with_options(content: bytes, name: str, chance: Random) -> tuple[Any, ...]:
    problem = {
        "time": {"unit": chance.choice([*"hhhh", "ms", "cycles", None])},
        "sensors": chance.choice([{"a": 0, "b": 0}, None]),
    }
    return content, name, problem, chance.choice(_STARTS), chance.random() < 0.7


def _table(chance: Random) -> tuple[Any, ...]:
    text = "\n".join(map(chance.choice(",;;;\t|").join, _rows(chance)))
    if chance.random() < 0.4:
        return _with_options(text.encode(), "a.csv", chance)
    words = [*_NUMBERS, *_HEADERS.split("|"), "\n1;2", "; ", '"\n"', ";a"]
    return _with_options(_encoded(_damaged(text, chance, words), chance), chance.choice(["a.csv", "a.txt"]), chance)


def _workbook(chance: Random) -> tuple[Any, ...]:
    book, whole, damaged = Workbook(), io.BytesIO(), io.BytesIO()
    for row in _rows(chance):
        book.active.append([chance.choice(_TYPED) if chance.random() < 0.1 else cell for cell in row])
    book.active.merge_cells(chance.choice(["A1:A2", "A2:A4", "B2:C3", "F1:G9"]))
    book.save(whole)

    def moved(address: re.Match[str]) -> str:
        return (
            chance.choice(["A1", "XFD1048576", "A999999999", "A0", "9" * 9]) if chance.random() < 0.01 else address[0]
        )

    with zipfile.ZipFile(whole) as before, zipfile.ZipFile(damaged, "w") as after:
        for name in before.namelist():
            text = before.read(name).decode()
            if "worksheets" in name:
                text = re.sub(r'(?<=[":])[A-Z]?[0-9](?=[":])', moved, text)
                text = _damaged(text, chance, _NUMBERS) if chance.random() < 0.2 else text
            after.writestr(zipfile.ZipInfo(name), text.encode(errors="replace"))
    return _with_options(damaged.getvalue(), "a.xlsx", chance)


def _read_table(given: tuple[Any, ...]) -> None:
    content, name, problem, start, as_data = given
    (data_in if as_data else schedule_in)(content, name, TableOptions.of(problem, start))


def _data_set(chance: Random) -> tuple[bytes, dict[str, Any]]:
    """In NONMEM's layout; or without its `AMT`, a plain table of subjects."""
    more = chance.sample(list(_ITEMS), chance.randint(0, 4))
    rows = [["ID", "TIME", "DV", chance.choice(["AMT"] * 5 + ["weight"]), *more]]
    for subject in "12":
        for at in ("0", "0.5", "12", "24")[: chance.randint(1, 4)]:
            dose = at == "0" or chance.random() < 0.1
            usual = {"EVID": str(int(dose)), "CMT": "1" if dose else "2"} if chance.random() < 0.9 else {}
            cells = [subject, at, "." if dose else "3.5", "10" if dose else "0"]
            cells += [usual.get(item) or chance.choice(_ITEMS[item]) for item in more]
            rows.append([chance.choice(_NUMBERS + _CELLS["odd"]) if chance.random() < 0.02 else own for own in cells])
    text = "\n".join(map(chance.choice(",,; \t").join, rows))
    sensor = {"observes": "body", "noise": {"sd": 1, "lower_limit": 0.1}}
    problem = {
        "time": {"end": 24, "unit": "h"},
        "parameters": {"k": {"guess": 1}, "lag": {"guess": 0.2}},
        "controls": {"WT": 70, "dose": 10},
        "states": {"gut": {"initial": 0, "drift": "-gut"}, "body": {"initial": 0, "drift": "gut - k * body"}},
        "inputs": chance.choice(_DOSED),
        "sensors": dict.fromkeys(chance.choice(["a", "a", "ab"]), sensor),
    }
    return _encoded(_damaged(text, chance, _NUMBERS) if chance.random() < 0.3 else text, chance), problem


def _read_data_set(given: tuple[bytes, dict[str, Any]]) -> None:
    content, problem = given
    Request.from_document(problem | {"earlier": earlier_in(content, "a.csv", TableOptions.of(problem))[0]})


TARGETS = {
    target.name: target
    for target in (
        Target("expressions", _expression, _read_expression),
        Target("documents", _document, _read_document),
        Target("tables", _table, _read_table),
        Target("workbooks", _workbook, _read_table),
        Target("earlier", _data_set, _read_data_set),
        Target("sbml", lambda chance: models.sbml(chance, _damaged), models.read),
        Target("petab", lambda chance: models.petab(chance, _damaged), models.read),
    )
}
