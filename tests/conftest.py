from contextlib import ExitStack

import pytest


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A running service with two workers and default settings, shared by the tests that break nothing."""
    from tests.stack import Stack

    with Stack(tmp_path_factory.mktemp("service"), workers=2) as running:
        yield running


@pytest.fixture
def stack(tmp_path_factory):
    """Starts a service for one test: `stack(workers=1, api_keys="a,b")`. Its logs show if the test fails."""
    from tests.stack import Stack

    def start(**options):
        running = started.enter_context(Stack(tmp_path_factory.mktemp("stack"), **options))
        started.callback(lambda: print(running.logs()))
        return running

    with ExitStack() as started:
        yield start
