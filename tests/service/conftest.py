import subprocess

import pytest

from tests.stack import OED, environment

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
