"""`oed serve`, `oed api` and `oed worker`."""

import errno
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import httpx

from oedclient.hosts import is_loopback
from oedengine.errors import ProblemError, quote
from worker.errors import CannotStart, Unavailable, Unusable
from worker.logs import start_logging
from worker.private_redis import PrivateRedis
from worker.settings import Settings, read_settings
from worker.store import Store
from worker.supervisor import PYTHON, Child, Supervisor, worker_children
from worker.sweeper import Sweeper

log = logging.getLogger("oed.supervisor")

_TRIES_TO_START = 3


def _listen(settings: Settings, host: str, port: int) -> tuple[socket.socket, str]:
    """The listening socket, and its URL."""
    if not (is_loopback(host) or settings.api_keys or settings.allow_unauthenticated):
        raise ProblemError.at(
            "--host",
            f"on {quote(host)} anyone who reaches this machine could run jobs and read all results; "
            "set OED_API_KEYS, or OED_ALLOW_UNAUTHENTICATED=true if that is what you want",
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise CannotStart(f"port {port} is in use; choose another with --port, or --port 0 for any") from None
        raise CannotStart(f"cannot listen on {quote(host)}, port {port}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    return listener, f"http://{shown}:{listener.getsockname()[1]}"


def _checked_store(settings: Settings) -> Store:
    """A Redis that refuses is refused at once. One that is away is waited for, as it may start later."""
    store = Store(settings)
    try:
        store.check()
    except Unusable as error:
        raise CannotStart(str(error)) from None
    except Unavailable:
        pass
    return store


def _workers_alive(store: Store) -> list[str] | None:
    """None while Redis is away."""
    with suppress(Unavailable):
        return store.census().workers
    return None


def _answers(url: str) -> bool:
    with suppress(httpx.TransportError):
        return bool(httpx.get(f"{url}/healthz", timeout=0.2, trust_env=False, verify=False))
    return False


def _bring_up(supervisor: Supervisor, stage: list[Child], ready: Callable[[], bool]) -> bool:
    """False if a signal to stop came first."""

    def started() -> bool:
        for child in stage:
            if child.early_deaths > _TRIES_TO_START:
                raise CannotStart(f"{child.name} keeps ending as it starts; {child.advice()}")
        return ready()

    supervisor.add(stage)
    return supervisor.run_until(started)


def serve(host: str, port: int, workers: int | None, data_dir: Path) -> None:
    start_logging()
    settings = read_settings()
    # The socket outlives any one API process, so requests wait through a restart instead of failing.
    listener, url = _listen(settings, host, port)
    redis = None if settings.redis_url else PrivateRedis(data_dir)
    store = Store(settings.model_copy(update={"redis_url": redis.url})) if redis else _checked_store(settings)
    sweeper, pool = Sweeper(store), worker_children(store, workers)
    command = [*PYTHON, "service.api", str(listener.fileno()), *([str(redis.folder)] if redis else [])]
    api = Child("the API", command, {"OED_REDIS_URL": store.settings.redis_url or ""}, [listener.fileno()])

    def ready() -> bool:
        sweeper.tick()
        return {child.identity for child in pool} <= set(_workers_alive(store) or ()) and _answers(url)

    with Supervisor() as supervisor:
        if redis and not _bring_up(supervisor, [redis], lambda: _workers_alive(store) is not None):
            return
        if _bring_up(supervisor, [*pool, api], ready):
            jobs = redis.folder if redis else "the Redis of OED_REDIS_URL"
            print(f"oedengine is listening on {url}", flush=True)
            log.info("%d workers are ready; jobs are kept in %s; Ctrl-C stops the service", len(pool), jobs)
            supervisor.run_until(sweeper.tick)
    log.info("stopped")


def api(host: str, port: int) -> None:
    from service.api import run_api

    start_logging()
    settings = read_settings()
    _checked_store(settings).close()
    listener, url = _listen(settings, host, port)
    print(f"oedengine is listening on {url}", flush=True)
    run_api(settings, listener)


def worker(concurrency: int | None) -> None:
    start_logging()
    store = _checked_store(read_settings())
    pool = worker_children(store, concurrency)
    log.info("starting %d workers", len(pool))
    with Supervisor() as supervisor:
        supervisor.add(pool)
        supervisor.run_until(Sweeper(store).tick)
    log.info("stopped")


def probe_worker() -> None:
    alive = _workers_alive(Store(read_settings()))
    if not any(name.startswith(f"{socket.gethostname()}:") for name in alive or ()):
        raise CannotStart("Redis is away" if alive is None else "no worker on this host is alive")
