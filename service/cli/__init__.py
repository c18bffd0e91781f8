"""The `oed` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys

from oedengine.errors import ProblemError
from service.cli.commands import app
from service.cli.terminal import printable


def _exit_status(error: Exception) -> int | None:
    """None for a fault of oedengine's own, which deserves its traceback."""
    if isinstance(error, ProblemError):
        return 2
    from oedclient import ClientError, NotFound, TooLarge
    from worker.errors import CannotStart

    if isinstance(error, NotFound | TooLarge):
        return 2
    return 1 if isinstance(error, ClientError | CannotStart | OSError | MemoryError) else None


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="oed")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        if (status := _exit_status(error)) is None:
            raise
        for line in (str(error) or "out of memory").split("\n"):
            print(f"error: {printable(line)}", file=sys.stderr)
        sys.exit(status)
