import subprocess

import psutil
import pytest

from tests.stack import OED, environment, family, signal_all

pytest.register_assert_rewrite("tests.service.problems")


@pytest.fixture
def client(service):
    with service.client() as connected:
        yield connected


@pytest.fixture
def oed(tmp_path):
    """Runs the command in a folder of its own, with its output piped."""

    def run(*arguments, stdin=None, **settings):
        command = [*OED, *map(str, arguments)]
        options = {"cwd": tmp_path, "env": environment(**settings), "input": stdin, "timeout": 120}
        finished = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert "Traceback" not in finished.stderr, finished.stderr
        return finished

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts a command in the test's folder. It is killed with its children when the test ends."""
    started = []

    def start(*command, env=None, **options):
        options |= {"env": env or environment(), "cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
        started.append(psutil.Popen(list(map(str, command)), **options))
        return started[-1]

    yield start
    for process in started:
        signal_all(family(process))
        process.communicate()
