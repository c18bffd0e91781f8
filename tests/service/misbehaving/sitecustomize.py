"""On a worker's PYTHONPATH, this makes jobs with certain names misbehave as no real problem should."""

import os
import signal
import sys
import time


def _misbehave(name):
    if name == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    elif name == "exhaust":
        raise MemoryError
    elif name == "hoard":
        _hoard = b"x" * (600 << 20)
        time.sleep(300)
    elif name == "bug":
        raise ZeroDivisionError
    elif name == "deaf":
        time.sleep(300)


def _install():
    from oedengine import run

    class Run(run.Run):
        def __init__(self, request, *arguments, **options):
            _misbehave(request.problem.name)
            super().__init__(request, *arguments, **options)

    run.Run = Run


if sys.orig_argv[1:4] == ["-P", "-m", "worker"]:
    _install()
