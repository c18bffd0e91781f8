"""`oed serve` on a disk that really fills, and on the files that a power cut leaves."""

import time

import httpx
import pytest

from oedclient import Client
from tests.service.problems import assert_undisturbed, lasting, tiny, under_way
from tests.stack import OED, SmallDisk, can_mount, environment, eventually, free_port
from worker.disk import cut_trailing_zeros

mounts = pytest.mark.skipif(not can_mount(), reason="needs a mount namespace")


@pytest.fixture
def serve(spawn, tmp_path):
    def start(folder, *before, workers=1):
        port, log = free_port(), tmp_path / "serve.log"
        with log.open("w") as errors:
            options = ("--port", port, "--workers", workers, "--data-dir", folder)
            server = spawn(*before, *OED, "serve", *options, env=environment(lease_seconds=2), stderr=errors)
        server.stdout.readline()
        return server, f"http://127.0.0.1:{port}", log

    return start


@mounts
def test_a_full_disk_is_named_and_costs_no_job_an_attempt(serve, tmp_path):
    with SmallDisk(tmp_path / "disk") as disk:
        server, url, log = serve(disk.folder, *disk.enter)
        with Client(url) as client, httpx.Client(base_url=url, trust_env=False) as http:
            running, waiting = client.submit(lasting(150)), client.submit(tiny())
            under_way(running)
            disk.fill(leave=16 << 20)
            refusal = http.post("/v1/jobs", json=tiny())
            assert (refusal.status_code, "disk is too full" in refusal.json()["detail"]) == (503, True)
            under_way(running, after=running.iteration)

            disk.fill()
            eventually(lambda: "disk is full" in http.get("/readyz").text)
            time.sleep(3)  # Longer than a lease.
            assert log.read_text().count(f"the disk that holds {disk.folder} is full") == 1
            assert log.read_text().count("Redis ended") == 1
            disk.empty()
            assert_undisturbed(running, lasting(150))
            assert_undisturbed(waiting, tiny())
            assert (running.attempts, waiting.attempts) == (1, 1)
        server.terminate()
        assert server.wait(10) == 0

        disk.fill()
        server, _, log = serve(disk.folder, *disk.enter)
        assert server.wait(10) == 1
        assert log.read_text().startswith(f"error: the disk that holds {disk.folder} is full; free at least 4 MiB")


@mounts
def test_a_result_that_finds_no_room_names_its_file(oed, tmp_path):
    with SmallDisk(tmp_path / "disk", 1) as disk:
        disk.fill()
        stopped = oed("run", "two-sensors", "--csv", disk.path / "plan.csv")
    assert (stopped.returncode, "Take" in stopped.stdout) == (1, True)
    assert "could not be written: No space left" in stopped.stderr


def test_a_store_that_ends_in_zeros_is_copied_and_repaired(serve, tmp_path):
    server, url, _ = serve(tmp_path / "jobs", workers=0)
    with Client(url) as client:
        job_id = client.submit(tiny()).id
    server.terminate()
    server.wait(10)
    file = max((tmp_path / "jobs").rglob("appendonly*.aof"), key=lambda path: path.stat().st_size)
    # The cut came in the middle of a write, which Redis never confirmed.
    damaged = file.read_bytes() + b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSET\r\n$5\r\noed:x\r\n$9\r\nhal" + bytes(100_000)
    file.write_bytes(damaged)

    server, url, log = serve(tmp_path / "jobs")
    with Client(url) as client:
        assert_undisturbed(client.job(job_id), tiny())
    (copy,) = (tmp_path / "jobs").glob("*.damaged-*")
    assert copy.read_bytes() == damaged
    assert f"ended in 100,000 zero bytes, as after a power cut; they are cut off, and {copy} is" in log.read_text()
    server.terminate()
    server.wait(10)

    # Damage in the middle may hold confirmed jobs, so it is for a person to decide.
    damaged = file.read_bytes().replace(b"*1\r\n$5\r\nMULTI", bytes(13), 1)
    file.write_bytes(damaged)
    server, _, log = serve(tmp_path / "jobs")
    assert server.wait(30) == 1
    assert "redis-check-aof --fix" in log.read_text()
    assert file.read_bytes() == damaged


def test_redis_6_has_one_file_whose_checksum_may_end_in_zero(tmp_path):
    file, snapshot = tmp_path / "appendonly.aof", b"REDIS0009\xff1234567\0"
    file.write_bytes(snapshot)
    assert cut_trailing_zeros(tmp_path) is None
    file.write_bytes(snapshot + b"*1\r\n$4\r\nPING\r\n" + bytes(4096))
    assert "4,096 zero bytes" in cut_trailing_zeros(tmp_path)
    assert file.read_bytes() == snapshot + b"*1\r\n$4\r\nPING\r\n"
