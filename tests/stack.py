"""A real service on loopback, each part in its own process, for tests and benchmarks.

with Stack(folder, workers=2, lease_seconds=2) as stack, stack.client() as client:
    client.submit(problem).result()
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import httpx
import psutil
import redis

from oedclient import Client
from worker.errors import Unavailable
from worker.private_redis import find_redis
from worker.settings import Settings
from worker.store import Store

OED = (sys.executable, "-m", "service")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=60, what=None):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{what or condition} did not come true within {seconds} s")
        time.sleep(0.02)
    return value


def environment(**settings):
    """This process's environment, with exactly these OED_* settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("OED_")}
    return kept | {f"OED_{name.upper()}": str(value) for name, value in settings.items()}


def family(process):
    """A process and its descendants."""
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def signal_all(processes, number=signal.SIGKILL):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


class SmallDisk:
    """A file system of its own, in a private mount namespace, which can be filled for real. Linux only."""

    def __init__(self, folder, mib=64):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        mount = f'mount -t tmpfs -o size={mib}m tmpfs "$0" && echo mounted && exec cat'
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holder = subprocess.Popen(["unshare", "-rm", "sh", "-c", mount, self.folder], **pipes)
        assert self._holder.stdout.readline() == b"mounted\n"
        self.enter = ("nsenter", "-t", str(self._holder.pid), "-U", "-m", "--preserve-credentials")
        """Before a command, this makes it find the disk at `folder`."""
        self.path = Path(f"/proc/{self._holder.pid}/root{self.folder}")
        """Where every other process finds it."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._holder.communicate()

    def fill(self, leave=0):
        with open(self.path / "filler", "ab", buffering=0) as filler:
            with suppress(OSError):
                while filler.write(bytes(1 << 20)):
                    pass
            filler.truncate(filler.tell() - leave)

    def empty(self):
        (self.path / "filler").unlink()


@cache
def can_mount():
    command = ["unshare", "-rm", "mount", "-t", "tmpfs", "tmpfs", tempfile.gettempdir()]
    return bool(shutil.which("unshare")) and subprocess.run(command, capture_output=True).returncode == 0


class Stack:
    """`settings` are OED_* variables in lower case. Each worker is an `oed worker` with one thread."""

    def __init__(self, folder, workers=1, api=True, redis_options=(), **settings):
        self.redis_options = list(map(str, redis_options))
        self._first = ["redis", "api"] if api else ["redis"]
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._port, self._redis_port = free_port(), free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self.redis_url = f"redis://127.0.0.1:{self._redis_port}/0"
        self.settings = {"redis_url": self.redis_url, "threads": 1, **settings}
        self.key = str(settings.get("api_keys", "")).split(",")[0] or None
        self.redis = redis.Redis.from_url(self.redis_url, retry=None)
        self.store = Store(Settings(redis_url=self.redis_url), timeout=30)
        headers = {"Authorization": f"Bearer {self.key}"} if self.key else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False)
        self.workers = [f"worker{index}" for index in range(workers)]
        self.parts = {}

    def __enter__(self):
        try:
            self.start(*self._first, *self.workers)
            self.wait_until_ready()
        except BaseException:
            print(self.logs(), file=sys.stderr)
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill(*self.parts)
        self.http.close()
        self.redis.close()
        self.store.close()

    def client(self, api_key=None, **options):
        return Client(self.url, api_key or self.key, **options)

    def _command(self, name):
        if name == "redis":
            options = f"--bind 127.0.0.1 --port {self._redis_port} --appendonly yes --appendfsync always"
            return [find_redis(), *options.split(), "--save", "", "--dir", str(self.folder), *self.redis_options]
        return [*OED, "api", "--port", str(self._port)] if name == "api" else [*OED, "worker", "--concurrency", "1"]

    def start(self, *names, **settings):
        """Start "redis", "api" or workers, which have any other name."""
        for name in names:
            with open(self.folder / f"{name}.log", "ab") as log:
                env = environment(**self.settings | settings)
                self.parts[name] = psutil.Popen(self._command(name), env=env, stdout=log, stderr=log)

    def kill(self, *names):
        """kill -9 these parts, with all their children."""
        parts = [self.parts.pop(name) for name in names]
        signal_all([process for part in parts for process in family(part)])
        for part in parts:
            part.wait()

    def pool_process(self, name):
        """The Celery worker under an `oed worker`."""
        return eventually(lambda: [child for child in self.parts[name].children() if not has_ended(child)])[0]

    def wait_until_ready(self):
        """Until every part that was started answers, and no dead worker is still counted."""

        def ready():
            assert all(part.poll() is None for part in self.parts.values()), self.logs()
            workers = [self.pool_process(name) for name in self.parts.keys() - {"redis", "api"}]
            with suppress(Unavailable, httpx.TransportError, psutil.Error):
                named = {process.cmdline()[-1] for process in workers if process.cmdline()}
                alive = set(self.store.census().workers)
                return alive == named and ("api" not in self.parts or self.http.get("/healthz").is_success)
            return False

        eventually(ready, 120, "readiness")

    def metrics(self):
        lines = [line for line in self.http.get("/metrics").text.splitlines() if not line.startswith("#")]
        return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}

    def logs(self):
        files = sorted(self.folder.glob("*.log"))
        return "\n".join(f"--- {file.name}\n{file.read_text(errors='replace')}" for file in files)


@contextmanager
def fresh_stack(**options):
    """A stack in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder, Stack(folder, **options) as stack:
        yield stack
