"""`oed run` and `oed check`."""

import json
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oedengine import examples
from oedengine.errors import ProblemError, quote, suggest
from oedengine.files.documents import parse_document, read_data, read_document, read_earlier, read_schedule
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.reports.summary import summarise, summarise_description
from oedengine.results import Notice, Result
from oedengine.runtime import Runtime
from service.cli.terminal import json_text, printable, progress_bar

if TYPE_CHECKING:
    from oedclient import Job


def _read_problem(file: str) -> dict[str, Any]:
    if file == "-":
        return parse_document(sys.stdin.buffer.read(), "standard input")
    if file in examples.names() and not os.path.isfile(file):
        return read_document(examples.path(file))
    if not os.path.exists(file) and "." not in file and os.sep not in file:
        raise ProblemError.at("", f"there is no file or example named {quote(file)}{suggest(file, examples.names())}")
    return read_document(file)


def _spelling(mapping: dict[str, Any], key: str) -> str:
    """Keys may be written in any letter case."""
    return next((name for name in mapping if str(name).casefold() == key), key)


def gather(
    file: str,
    task: str | None,
    schedule: Path | None,
    data: Path | None,
    earlier: Path | None,
    start: str | None,
    seed: int | None = None,
) -> tuple[dict[str, Any], list[Notice]]:
    """The request that the options describe, and what its tables left out or assumed.

    A section of the wrong shape is left for the checks to name.
    """
    if start is not None and schedule is None and data is None and earlier is None:
        raise ProblemError.at(
            "--start", "is for the dates and clock times of --data, --earlier or --schedule; give one"
        )
    document = _read_problem(file)
    notices: list[Notice] = []
    reading: dict[str, Any] = {"start": start, "on_notice": notices.append}
    if task is not None:
        document["task"] = task
    if schedule is not None:
        named = str(schedule).casefold() == "uniform" and not schedule.is_file()
        document["schedule"] = "uniform" if named else read_schedule(schedule, document, **reading)
    if data is not None and isinstance(taken := document.setdefault(_spelling(document, "data"), []), list):
        taken += read_data(data, document, **reading)
    if earlier is not None and isinstance(runs := document.setdefault(_spelling(document, "earlier"), []), list):
        runs += read_earlier(earlier, document, **reading)
    if seed is not None and isinstance(solver := document.setdefault(_spelling(document, "solver"), {}), dict):
        solver[_spelling(solver, "seed")] = seed
    return document, notices


def tell_assumptions(notices: list[Notice]) -> None:
    """On standard error, so that a result does not depend on how its table was kept. `oed check` lists the rest."""
    for notice in notices:
        if notice.code != "passed_over":
            print(f"note: {printable(notice.message)}", file=sys.stderr)


def print_imported(file: Path, unknown: list[str] | None, observe: list[str] | None, as_json: bool) -> None:
    from oedengine.files.importing.sources import draft_of, on_disk
    from oedengine.problem.format import Problem

    draft = draft_of(on_disk(file), None, unknown, observe)
    Problem.model_validate(document := draft.finished())
    tell_assumptions(draft.notices)
    text = json.dumps(document, indent=2) + "\n" if as_json else draft.text()
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(encoding="utf-8")  # It is a file's text, whatever the terminal's code page.
    sys.stdout.write(text)


def _truth(pairs: list[str]) -> dict[str, str]:
    listed = [pair.partition("=") for written in pairs for pair in written.split(",")]
    for name, sign, _ in listed:
        if not sign:
            raise ProblemError.at("--truth", f"{quote(name)} must be a name and a number, as in k=0.2")
    return {name.strip(): value.strip() for name, _, value in listed}


def wanted(times: str | None, of: list[str] | None, runs: int | None, truth: list[str] | None) -> dict[str, Any]:
    """The keys of the tasks predict and verify."""
    keys: dict[str, Any] = {"times": None if times is None else times.replace(",", " ").split(), "of": of or None}
    keys |= {"runs": runs, "truth": _truth(truth) if truth else None}
    return {key: value for key, value in keys.items() if value is not None}


def _limits() -> Limits:
    """The OED_MAX_* settings hold here too. Reading them takes time, which is spared if there are none."""
    if not any(name.startswith("OED_MAX_") for name in os.environ):
        return Limits()
    from worker.settings import read_settings

    return read_settings().limits


def check(document: dict[str, Any], notices: list[Notice], as_json: bool) -> None:
    request = Request.from_document(document, limits := _limits())
    from oedengine.run import describe

    description = describe(request, limits)
    description.warnings = [*notices, *description.warnings]
    print(json_text(description) if as_json else summarise_description(description))


@contextmanager
def _on_ctrl_c(wrap_up: Callable[[], object], give_up: Callable[[], object] = lambda: None) -> Iterator[None]:
    def first(*_: object) -> None:
        signal.signal(signal.SIGINT, second)
        os.write(2, b"\nWrapping up with the best schedule so far; Ctrl-C again gives up.\n")
        wrap_up()

    def second(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        give_up()
        sys.exit(1)

    before = signal.signal(signal.SIGINT, first)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def solve_here(document: dict[str, Any]) -> Result:
    request, runtime = Request.from_document(document, _limits()), Runtime()
    with _on_ctrl_c(runtime.interrupt, runtime.stop), progress_bar() as show:
        from oedengine.run import Run

        run, runtime.on_stage = Run(request, runtime), lambda stage: show(stage, None)
        for progress in run.steps():
            show(runtime.stage or "", progress.iterate)
    return run.result


def follow(job: "Job") -> Result:
    if sys.stderr.isatty():
        with progress_bar() as show:
            show(f"job {job.id}", None)
            label = [f"job {job.id}"]

            def on_stage(stage: str) -> None:
                label[1:] = [printable(stage)]
                show(": ".join(label), None)

            for iterate in job.iterates(after=(job.info.iteration or 0) - 1, on_stage=on_stage):
                show(": ".join(label), iterate)
    return job.result()


def solve_at(url: str, api_key: str | None, document: dict[str, Any]) -> Result:
    from oedclient import Client, ClientError, Unavailable

    def tell(action: str) -> threading.Thread:
        """In a thread and on a connection of its own, since a signal can land in the middle of a request."""

        def send() -> None:
            with suppress(ClientError), Client(url, api_key) as other:
                getattr(other.job(job.id), action)()

        thread = threading.Thread(target=send, daemon=True)
        thread.start()
        return thread

    with Client(url, api_key) as client:
        job = client.submit(document)
        try:
            with _on_ctrl_c(lambda: tell("interrupt"), lambda: tell("cancel").join(2)):
                return follow(job)
        except Unavailable as error:
            raise Unavailable(f"{error}\nthe job is kept: `oed jobs follow {job.id}` picks it up") from None


def _save(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise OSError(f"{quote(path)} could not be written: {error.strerror}") from None


@dataclass(frozen=True)
class Output:
    """Where a result goes. A file that cannot be written is refused before the work starts."""

    as_json: bool
    csv: Path | None
    report: Path | None
    problem: Path | None = None

    def __post_init__(self) -> None:
        for option, path in (("--csv", self.csv), ("--report", self.report), ("--save", self.problem)):
            if path is None:
                continue
            if path.is_dir():
                raise ProblemError.at(option, f"{quote(path)} is a folder; give the name of a file")
            if not path.parent.is_dir():
                raise ProblemError.at(option, f"the folder {quote(path.parent)} does not exist")
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise ProblemError.at(option, f"{quote(path)} cannot be written")

    def expect(self, request: dict[str, Any]) -> None:
        """Refuse --save where it would have nothing to write."""
        if self.problem and str(request.get("task")).casefold() != "fit":
            raise ProblemError.at("--save", "writes a fitted problem, so it needs --task fit")
        if self.problem and self.problem.suffix.casefold() not in (".yaml", ".yml", ".json"):
            raise ProblemError.at("--save", "needs a file whose name ends in .yaml or .json")

    def write(self, result: Result) -> None:
        try:
            print(json_text(result) if self.as_json else summarise(result), flush=True)
        finally:
            if self.csv:
                from oedengine.reports.spreadsheet import csv_file

                _save(self.csv, csv_file(result))
            if self.report:
                _save(self.report, result.report().encode())
            if self.problem and result.problem:
                from oedengine.files.yaml12 import write_yaml

                as_json = self.problem.suffix.casefold() == ".json"
                text = json.dumps(result.problem, indent=2) + "\n" if as_json else write_yaml(result.problem)
                _save(self.problem, text.encode())
