"""The fuzzer must see each kind of failure. `make fuzz` runs it at length."""

import os
import subprocess
import sys
from pathlib import Path

from fuzz.harness import Target, run
from oedengine import ProblemError


def misbehave(kind):
    while kind == "loops":
        pass
    if kind == "exits":
        os._exit(3)
    if kind in ("refuses", "garbles"):
        raise ProblemError.at("", "no" if kind == "refuses" else "\x1b[2J")
    return {"hoards": lambda: bytearray(1 << 30), "raises": lambda: 1 / 0}.get(kind, list)()


def test_each_failure_is_reported_and_the_run_goes_on():
    kinds = ["reads", "loops", "refuses", "hoards", "exits", "raises", "garbles", "reads"]

    class Listed(Target):
        def input(self, seed, index):
            return kinds[index]

    found = run(Listed("test", None, misbehave), seed=0, count=len(kinds), seconds=0.2, mib=200)
    assert found.outcomes == {"read": 2, "refused": 1}
    words = {1: "over 0.2 s", 3: "MemoryError", 4: "ended with 3", 5: "ZeroDivisionError", 6: "unreadable"}
    assert found.failures.keys() == words.keys()
    assert all(word in found.failures[index] for index, word in words.items())


def test_a_short_run_finds_nothing():
    command = [sys.executable, "-m", "fuzz", "--count", "30"]
    finished = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout.count(" 0 failed")) == (0, 7), finished.stdout + finished.stderr
