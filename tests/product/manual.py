"""Runs the manual's examples. `python -m tests.product.manual [PAGE…]` rewrites the outputs that it shows.

A block after `<!-- file: NAME -->` is saved under that name, and one after `<!-- not run -->` is skipped.
Python blocks are run. In console blocks each `$ oed …` is run, and what is shown under it is checked.
An output whose last line is `…` shows only its first paragraphs.
"""

import contextlib
import io
import math
import re
import shlex
import sys
import tempfile
from pathlib import Path

from service.cli.commands import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SERVICE = "http://localhost:8000"
BLOCK = re.compile(r"^(?:<!-- (?P<mark>[^\n]*) -->\n)?```(?P<language>\w*)\n(?P<text>.*?)^```$", re.M | re.S)
NUMBER = re.compile(r"-?\d[\d,]*(?:[.:]\d+)*(?:e[-+]?\d+)?")


def runnable(page):
    blocks = [block for block in BLOCK.finditer(page.read_text("utf-8")) if block["mark"] != "not run"]
    return [block for block in blocks if block["mark"] or block["language"] in ("python", "console")]


def oed(command):
    arguments, _, target = command.partition(" > ")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = app(shlex.split(arguments, comments=True)[1:], prog_name="oed", standalone_mode=False)
    assert not status, command
    if target:
        Path(target).write_text(output.getvalue(), "utf-8")
    return "" if target else output.getvalue()


def run(page, url=None):
    """Each command that the page holds, with the output that it shows and the real one."""
    names = {}
    for block in runnable(page):
        text = block["text"].replace(SERVICE, url or SERVICE)
        if SERVICE in block["text"] and not url:
            continue
        if block["mark"]:
            Path(block["mark"].removeprefix("file: ")).write_text(text, "utf-8")
        elif block["language"] == "python":
            exec(compile(text, str(page), "exec"), names)
        else:
            for command, shown in re.findall(r"^\$ (oed .*)\n((?:(?!\$ ).*\n)*)", text, re.M):
                yield command, shown, excerpt(oed(command), shown)


def excerpt(output, shown):
    if not shown.strip():
        return shown
    if not shown.endswith("…\n"):
        return output
    paragraphs = shown.count("\n\n") + 1
    return "\n\n".join(output.rstrip().split("\n\n")[:paragraphs]) + "\n…\n"


def agree(shown, real):
    """The same words; and the same numbers, to the digits of a summary, where nothing was sampled."""
    # A gap at the level of rounding differs between processors, and may be too small to be printed.
    shown, real = (
        re.sub(r"(?m)^(Method \w+,|Solved in ).*|(?<=is better)( by more than( about)? \S+|\.)|more than \S+", "", text)
        for text in (shown, real)
    )
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", real).split():
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(real), strict=True)
    return "±" in real or all(math.isclose(_value(a), _value(b), rel_tol=0.02) for a, b in pairs)


def _value(number):
    return sum(float(part) / 60**place for place, part in enumerate(number.replace(",", "").split(":")))


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        done = 0
        for command, shown, real in run(page):
            old, new = f"$ {command}\n{shown}", f"$ {command}\n{real}"
            start = text.index(old, done)
            text, done = text[:start] + new + text[start + len(old) :], start + len(new)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(path)
