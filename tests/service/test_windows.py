"""The command and the client without what Windows lacks, and with its encoding on their output."""

import json
import subprocess
import sys

import pytest

from oedengine.files.documents import parse_document
from tests.service.problems import tiny
from tests.stack import environment
from worker.errors import CannotStart

NAME = "β-blocker, 5 µg ≤ dose"
# Libraries choose their own modules by the platform, so only our imports are refused.
AS_ON_WINDOWS = """
import builtins, os, signal

def checked(name, globals=None, *rest, load=builtins.__import__, **named):
    ours = (globals or {}).get("__name__", "").partition(".")[0] in ("oedengine", "oedclient", "service", "worker")
    if ours and name in ("fcntl", "resource", "pwd", "grp", "termios"):
        raise ModuleNotFoundError(name)
    return load(name, globals, *rest, **named)

builtins.__import__ = checked
del os.geteuid, os.statvfs, os.fork, signal.SIGKILL, signal.SIGHUP, signal.SIGALRM
vars(os).pop("sched_getaffinity", None)
from service.cli import main
main()
"""


@pytest.fixture
def oed(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(tiny(name=NAME)))

    def run(*arguments):
        command = [sys.executable, "-X", "warn_default_encoding", "-c", AS_ON_WINDOWS, *arguments]
        env = environment() | {"PYTHONIOENCODING": "cp1252"}
        finished = subprocess.run(command, capture_output=True, cwd=tmp_path, env=env, timeout=300)
        assert b"Traceback" not in finished.stderr, finished.stderr.decode("cp1252")
        assert b"EncodingWarning" not in finished.stderr, finished.stderr.decode("cp1252")
        return finished

    return run


def test_json_reads_the_same_in_any_encoding(oed, service, tmp_path):
    for arguments in (
        ("run", "study.json", "--csv", "plan.csv", "--report", "report.html"),
        ("run", "study.json", "--url", service.url),
        ("check", "study.json"),
    ):
        assert json.loads(oed(*arguments, "--json").stdout.decode("ascii"))["name"] == NAME
    assert NAME in [
        job["name"] for job in json.loads(oed("jobs", "--url", service.url, "--json").stdout.decode("ascii"))
    ]
    assert NAME in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_example_is_printed_as_utf_8(oed):
    example = parse_document(oed("examples", "heat", "--yaml").stdout.decode("utf-8"), "a.yaml")
    assert "10 × 10" in example["description"]


def test_errors_keep_their_message_and_status(oed):
    away = oed("jobs", "--url", "ftp://127.0.0.1")
    assert (away.returncode, away.stderr[:11]) == (2, b"error: url:")
    unwritable = oed("run", "study.json", "--csv", "x" * 300)
    assert (unwritable.returncode, unwritable.stderr[:6]) == (1, b"error:")


def test_the_service_is_refused_by_name(monkeypatch):
    from service.cli.commands import app

    monkeypatch.setattr(sys, "platform", "win32")
    for command in ("serve", "api", "worker"):
        with pytest.raises(CannotStart, match="WSL or Docker"):
            app([command], standalone_mode=False)
