"""`oed serve`, `make demo` and the Compose file, as processes."""

import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest

from oedclient import Client
from oedengine.files.documents import read_document
from oedengine.runtime import available_cores
from tests.service.problems import assert_undisturbed, endless, lasting, tiny, under_way
from tests.stack import OED, environment, eventually, family, free_port, has_ended, signal_all
from worker.private_redis import PrivateRedis, find_redis
from worker.settings import Settings
from worker.store import Store
from worker.supervisor import worker_children

ROOT = Path(__file__).parents[2]


def child_of(server, word):
    def found():
        with suppress(psutil.Error):
            return [
                child
                for child in server.children()
                if any(word == part or part.startswith(word) for part in [child.name(), *child.cmdline()[3:4]])
            ]

    return eventually(found)[0]


def test_serve_restarts_its_children_survives_a_crash_and_stops_cleanly(spawn, oed, tmp_path):
    # Too long for a socket's path, and with letters that URLs dislike.
    folder = tmp_path / ("my données #1 " + "x" * 100)
    port = free_port()
    command = (*OED, "serve", "--port", port, "--workers", 1, "--data-dir", folder)
    server = spawn(*command, env=environment(lease_seconds=2))
    assert server.stdout.readline() == f"oedengine is listening on http://127.0.0.1:{port}\n"
    for arguments, words in [
        (("--port", port), "in use"),
        (("--port", 0, "--data-dir", folder), "another `oed serve`"),
    ]:
        rival = oed("serve", *arguments)
        assert rival.returncode == 1
        assert words in rival.stderr

    with Client(f"http://127.0.0.1:{port}") as client:
        signal_all([child_of(server, word) for word in ("redis", "service.api", "worker")])
        assert_undisturbed(client.submit(tiny()), tiny())

        job = client.submit(lasting())
        under_way(job)
        processes = family(server)
        server.kill()
        eventually(lambda: all(map(has_ended, processes)), 10)
        server = spawn(*command, env=environment(lease_seconds=2))
        assert_undisturbed(job, lasting())

        following = client.submit(endless()).iterates()
        next(following)
        processes = family(server)
        server.send_signal(signal.SIGINT)
        assert server.wait(10) == 0
        eventually(lambda: all(map(has_ended, processes)), 5)


def test_an_orphaned_redis_ends_before_its_successor_starts(tmp_path):
    start = "import subprocess, sys, pathlib; from worker.private_redis import PrivateRedis as R;"
    start += "r = R(pathlib.Path(sys.argv[1])); "
    start += "print(subprocess.Popen(r.command, pass_fds=r.files, stdout=subprocess.DEVNULL).pid)"
    orphan = psutil.Process(int(subprocess.check_output([sys.executable, "-c", start, tmp_path])))
    try:
        PrivateRedis(tmp_path)
        eventually(lambda: has_ended(orphan), 5)
    finally:
        signal_all([orphan])


def test_with_default_settings_a_job_resumes_within_15_seconds_of_a_silent_death(stack):
    running = stack(workers=2)
    with running.client() as client:
        job = client.submit(endless())
        under_way(job)
        owner = running.redis.hget(f"oed:job:{job.id}", "worker").decode()
        running.kill(*[name for name in running.workers if running.pool_process(name).cmdline()[-1] == owner])
        died, reached = time.monotonic(), job.refresh().iteration
        under_way(job, after=reached)
        assert time.monotonic() - died < 15
        assert job.attempts == 2


@pytest.mark.parametrize("count", [None, 1, 2, 3, 64])
def test_workers_divide_the_cores(count):
    children = worker_children(Store(Settings(redis_url="unix:///unused")), count)
    assert sum(int(child.environment["OED_THREADS"]) for child in children) == max(available_cores(), count or 0)
    assert {child.environment["OPENBLAS_NUM_THREADS"] for child in children} == {"1"}


def test_the_demo_solves_and_stops():
    demo = subprocess.run(
        [sys.executable, ROOT / "scripts/demo.py"], capture_output=True, text=True, check=True, timeout=120
    )
    assert re.search(r"(?m)^ +0 +0\.\d+", demo.stdout)
    assert "Logistic growth" in demo.stdout
    with pytest.raises(httpx.ConnectError):
        httpx.get(re.search(r"http://127\.0\.0\.1:\d+", demo.stdout)[0])


def test_the_commands_and_settings_of_the_compose_file_make_a_service(spawn):
    if shutil.which("docker-compose"):
        subprocess.run(["docker-compose", "config", "--quiet"], cwd=ROOT, check=True)
    assert re.search(r"(?m)^USER oed$", (ROOT / "Dockerfile").read_text())
    services = read_document(ROOT / "docker-compose.yml")["services"]
    api_port, redis_port = str(free_port()), str(free_port())
    # What Docker would provide: a network, and defaults for variables.
    places = {
        "redis:6379": f"127.0.0.1:{redis_port}",
        "0.0.0.0": "127.0.0.1",
        "8000": api_port,
        "${OED_API_KEYS:-}": "",
    }
    programs = {
        "oed": OED,
        "python": [sys.executable],
        "redis-server": [find_redis(), "--bind", "127.0.0.1", "--port", redis_port],
        "redis-cli": [Path(find_redis().replace("-server", "-cli")), "-h", "127.0.0.1", "-p", redis_port],
    }

    def here(text):
        return re.sub("|".join(map(re.escape, places)), lambda match: places[match[0]], text)

    def start(service, words):
        settings = {name: here(value) for name, value in service.get("environment", {}).items()}
        return spawn(*programs[words[0]], *map(here, words[1:]), env=environment() | settings)

    def healthy(name):
        return start(services[name], services[name]["healthcheck"]["test"][1:]).wait() == 0

    start(services["redis"], services["redis"]["command"])
    eventually(lambda: healthy("redis"))
    assert not healthy("worker")
    for name in ("api", "worker", "worker"):
        start(services[name], services[name]["command"])
    with Client(f"http://127.0.0.1:{api_port}") as client:
        eventually(lambda: healthy("api"))
        assert_undisturbed(client.submit(tiny()), tiny())
    assert healthy("worker")
    assert Store(Settings(redis_url=here("redis://redis:6379"))).unsafe_configuration() == {}


def test_the_users_own_modules_do_not_stand_in_for_ours(spawn, tmp_path):
    for name in ("worker", "oedclient", "celeryconfig", "celery", "redis"):
        (tmp_path / f"{name}.py").write_text("open('imported', 'a').write(__name__)")
    server = spawn(*OED, "serve", "--port", 0, "--workers", 1)
    with Client(server.stdout.readline().split()[-1]) as client:
        assert_undisturbed(client.submit(tiny()), tiny())
    alone = spawn(
        *OED, "api", "--port", 0, env=environment(redis_url=child_of(server, "worker").environ()["OED_REDIS_URL"])
    )
    with Client(alone.stdout.readline().split()[-1]) as client:
        assert client.validate(tiny()).method == "kalman"
    assert not (tmp_path / "imported").exists(), (tmp_path / "imported").read_text()
