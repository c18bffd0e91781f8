"""The `oed` command, as a process."""

import json
import os
import pty
import select
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

import oedengine
from tests.service.bad_problems import MISTAKES
from tests.service.problems import endless, example, numbers, tiny, undisturbed
from tests.stack import OED, environment


@pytest.fixture
def saved(tmp_path):
    def save(problem):
        (tmp_path / "problem.json").write_text(json.dumps(problem))
        return tmp_path / "problem.json"

    return save


def test_run_prints_a_summary_writes_files_and_is_quiet_when_piped(oed, tmp_path):
    finished = oed("run", "two-sensors", "--csv", "plan.csv", "--report", "report.html")
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "fine" in finished.stdout
    assert "\x1b" not in finished.stdout
    assert "<html" in (tmp_path / "report.html").read_text(encoding="utf-8")
    scored = oed("run", "two-sensors", "--task", "evaluate", "--schedule", "plan.csv", "--json")
    assert json.loads(scored.stdout)["value"] == pytest.approx(0.2)


def test_options_reach_the_problem_here_and_at_a_url(oed, service, tmp_path):
    (tmp_path / "data.csv").write_text("time (h),value\n48,0.2\n")
    problem = example("logistic", time={"end": 6, "unit": "day"}, data=[{"time": 1, "value": 0.05}])
    options = [
        "run",
        "-",
        "--task",
        "evaluate",
        "--schedule",
        "uniform",
        "--data",
        "data.csv",
        "--seed",
        7,
        "--json",
    ]
    here, there = (
        json.loads(oed(*options, *more, stdin=json.dumps(problem)).stdout) for more in ([], ["--url", service.url])
    )
    assert [(datum["time"], datum["value"]) for datum in here["problem"]["data"]] == [(1, 0.05), (2, 0.2)]
    assert (here["task"], here["seed"]) == ("evaluate", 7)
    assert numbers(here) == numbers(there)


def test_check_and_examples(oed):
    assert [line.split()[0] for line in oed("examples").stdout.splitlines()] == oedengine.examples.names()
    checked = oed("check", "-", stdin=oed("examples", "logistic", "--yaml").stdout)
    assert json.loads(oed("examples", "logistic").stdout) == example("logistic")
    assert checked.returncode == 0
    assert all(word in checked.stdout for word in ("rate", "ensemble", "121"))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_exits_2_with_its_cause(oed, saved, mistake):
    problem, path, words = MISTAKES[mistake]
    finished = oed("run", saved(problem))
    assert (finished.returncode, finished.stdout) == (2, "")
    assert finished.stderr.startswith(f"error: {path}")
    assert words in finished.stderr


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ("run logistik", {}, 'did you mean "logistic"'),
        ("check missing.yaml", {}, "missing.yaml"),
        ("run logistic --csv nowhere/plan.csv", {}, "does not exist"),
        ("run logistic --seed -1", {}, "--seed"),
        ("check logistic", {"max_times": 100}, "max_times of 100"),
        ("worker", {}, "OED_REDIS_URL: is not set"),
        ("api --port 0", {"redis_url": "user:hunter2@store"}, "OED_REDIS_URL: must look like"),
        ("serve --port 0", {"lease_seconds": "soon"}, "OED_LEASE_SECONDS"),
        ("serve --port 0 --host 0.0.0.0", {}, "OED_API_KEYS"),
    ],
)
def test_other_bad_input_exits_2(oed, arguments, settings, words):
    finished = oed(*arguments.split(), **settings)
    assert finished.returncode == 2
    assert words in finished.stderr
    assert "hunter2" not in finished.stderr


def test_jobs_lists_shows_follows_cancels_and_deletes(oed, service, client):
    done, stopped = client.submit(problem := tiny(name="[red]\x1b[2J")), client.submit(endless())
    assert "is cancelled" in oed("jobs", "cancel", stopped.id, "--url", service.url).stdout
    followed = oed("jobs", "--url", service.url, "follow", done.id, "--json")
    assert numbers(json.loads(followed.stdout)) == undisturbed(problem)[1]
    _, first, second = oed("jobs", "--limit", 2, url=service.url).stdout.splitlines()
    assert first.split()[:2] == [stopped.id, "cancelled"]
    assert second.endswith("[red]?[2J")
    shown = oed("jobs", "show", done.id, url=service.url).stdout
    assert "fine" in shown
    assert "\x1b" not in shown
    assert oed("jobs", "follow", stopped.id, url=service.url).returncode == 1
    assert [oed("jobs", "delete", done.id, url=service.url).returncode for _ in range(2)] == [0, 2]


@pytest.mark.parametrize("where", ["here", "at a url"])
def test_a_terminal_shows_progress_and_ctrl_c_gives_the_best_so_far(saved, service, tmp_path, where):
    command = [*OED, "run", saved(endless()), "--json", *([] if where == "here" else ["--url", service.url])]
    screen, terminal = pty.openpty()
    with open(tmp_path / "result.json", "w") as output:
        env = environment() | {"TERM": "xterm", "COLUMNS": "120"}
        process = subprocess.Popen(command, stdout=output, stderr=terminal, env=env)
    os.close(terminal)
    shown, interrupted = b"", False
    try:
        with suppress(OSError):  # The terminal closes with the process.
            while select.select([screen], [], [], 60)[0]:
                shown += os.read(screen, 65536)
                if shown.count(b"iteration") > 3 and not interrupted:
                    process.send_signal(signal.SIGINT)
                    interrupted = True
        assert process.wait(10) == 0, shown
    finally:
        process.kill()
        os.close(screen)
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["stop_reason"] == "interrupted"
    assert result["value"] > result["uniform"]


def test_the_shell_completes_commands_and_examples():
    for words, expected in (("oed jo", "jobs"), ("oed run logi", "logistic")):
        asking = {"_OED_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        assert (
            expected
            in subprocess.run(
                OED, env=environment() | asking, capture_output=True, text=True, check=False
            ).stdout.split()
        )


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "import service.cli; sys.argv[1:] = ['--help']; service.cli.main()",
            "numpy pydantic rich httpx redis",
        ),
        ("import oedclient", "numba scipy plotly redis celery fastapi"),
    ],
)
def test_help_and_the_client_load_nothing_heavy(code, unwanted):
    program = f"import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr)); {code}"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stderr.split()
    assert "oedengine" in loaded
    assert not set(loaded) & set(unwanted.split())
