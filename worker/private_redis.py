"""The Redis that `oed serve` runs for itself, on a socket that only its user can reach."""

import fcntl
import hashlib
import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from oedengine.errors import ProblemError
from worker.settings import Settings
from worker.store import Store, Unavailable
from worker.supervisor import Child

_LONGEST_SOCKET_PATH = 100
_SECONDS_TO_TAKE_OVER = 20


class CannotStart(Exception):
    """A part of the service cannot start, through no fault of the input."""


def find_redis() -> str:
    """On the path, or where `make install` puts it: in .redis beside the virtual environment."""
    folders = [os.environ.get("PATH", ""), str(Path(sys.prefix).parent / ".redis" / "bin")]
    for name in ("redis-server", "valkey-server"):
        if program := shutil.which(name, path=os.pathsep.join(folders)):
            return program
    raise CannotStart(
        "redis-server was not found. Install Redis 6.2 or later (`apt install redis-server` or "
        "`brew install redis`), or set OED_REDIS_URL. `oed run` needs no Redis."
    )


def _socket_in(folder: Path) -> Path:
    path = folder / "redis.sock"
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH and quote(str(path)) == str(path):
        return path
    # The system limits the length of a socket's path, and Celery's URLs limit its letters.
    name = f"oed-{os.getuid()}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]}"
    short = Path(min(tempfile.gettempdir(), "/tmp", key=len), name)
    short.mkdir(mode=0o700, exist_ok=True)
    if short.lstat().st_uid != os.getuid():
        raise CannotStart(f"{short} belongs to another user; choose a data directory with a shorter path")
    return short / "redis.sock"


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class PrivateRedis(Child):
    def __init__(self, folder: Path) -> None:
        program, folder = find_redis(), folder.expanduser().resolve()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            ours, its = (os.open(folder / name, os.O_CREAT | os.O_RDWR) for name in ("serve.lock", "redis.lock"))
        except OSError as error:
            raise ProblemError.at("--data-dir", f"cannot use {folder}: {error.strerror}") from None
        if not _try_lock(ours):
            raise CannotStart(f"another `oed serve` is using {folder}; stop it, or choose another --data-dir")
        socket = _socket_in(folder)
        self.url, self.log_file = f"unix://{socket}", folder / "redis.log"
        self._take_over(its, folder)
        options = {
            "port": 0,
            "unixsocket": socket,
            "unixsocketperm": 600,
            "dir": folder,
            "logfile": self.log_file,
            "save": "",
            "appendonly": "yes",
            "appendfsync": "always",
            "maxmemory-policy": "noeviction",
        }
        arguments = [word for name, value in options.items() for word in (f"--{name}", str(value))]
        # Redis inherits the lock, and so holds it even if it outlives this process.
        super().__init__("Redis", [program, *arguments], files=[its])

    def _take_over(self, lock: int, folder: Path) -> None:
        """Two servers must never share the files, so an orphan of an earlier run is told to end first."""
        deadline = time.monotonic() + _SECONDS_TO_TAKE_OVER
        while not _try_lock(lock):
            if time.monotonic() > deadline:
                raise CannotStart(f"a Redis from an earlier run still holds {folder}, and does not stop")
            with suppress(Unavailable):
                Store(Settings(redis_url=self.url)).shut_down_redis()
            time.sleep(0.1)
