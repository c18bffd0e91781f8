"""The Redis that `oed serve` runs for itself, on a socket that only its user can reach."""

import fcntl
import hashlib
import logging
import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from oedengine.errors import ProblemError
from worker.disk import ROOM_TO_RUN, cut_trailing_zeros, is_full
from worker.errors import CannotStart, Unavailable
from worker.settings import MIB, Settings
from worker.store import Store
from worker.supervisor import Child

log = logging.getLogger("oed.supervisor")

_LONGEST_SOCKET_PATH = 100
_SECONDS_TO_TAKE_OVER = 20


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
    # The system limits the length of a socket's path, and a URL its letters.
    name = f"oed-{os.getuid()}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]}"
    short = Path(min(tempfile.gettempdir(), "/tmp", key=len), name)
    short.mkdir(mode=0o700, exist_ok=True)
    if short.lstat().st_uid != os.getuid():
        raise CannotStart(f"{short} belongs to another user; choose a data directory with a shorter path")
    return short / "redis.sock"


def _full(folder: Path) -> str:
    return f"the disk that holds {folder} is full; free at least {ROOM_TO_RUN // MIB} MiB"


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
        if is_full(folder):
            raise CannotStart(f"{_full(folder)}, or choose another --data-dir")
        self.folder, self._waits_for_room = folder, False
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

    def start(self) -> None:
        """Waits while the disk is full, since Redis would only end again at its first write."""
        was_waiting, self._waits_for_room = self._waits_for_room, is_full(self.folder)
        if self._waits_for_room:
            if not was_waiting:
                log.error("%s. Jobs are safe, and go on as soon as there is room", _full(self.folder))
            self.early_deaths = 0
            return
        if was_waiting:
            log.info("the disk has room again")
        try:
            if repair := cut_trailing_zeros(self.folder):
                log.warning("%s", repair)
        except OSError as error:
            message = f"the jobs in {self.folder} could not be checked, or copied before a repair: {error.strerror}"
            raise CannotStart(message) from None
        super().start()

    def advice(self) -> str:
        with suppress(OSError), self.log_file.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2000, 0))
            last = file.read().decode(errors="replace").strip().rpartition("\n")[2]
            return f"{self.log_file} ends: {last.partition(' # ')[2] or last}"
        return f"see {self.log_file}"

    def _take_over(self, lock: int, folder: Path) -> None:
        """Two servers must never share the files, so an orphan of an earlier run is told to end first."""
        deadline = time.monotonic() + _SECONDS_TO_TAKE_OVER
        while not _try_lock(lock):
            if time.monotonic() > deadline:
                raise CannotStart(f"a Redis from an earlier run still holds {folder}, and does not stop")
            with suppress(Unavailable):
                Store(Settings(redis_url=self.url)).shut_down_redis()
            time.sleep(0.1)
