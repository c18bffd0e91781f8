"""Keys, isolation and limits."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import httpx
import pytest

from oedclient import InvalidProblem, TooLarge, TooManyJobs, Unauthorised
from oedengine.problem.limits import Limits
from tests.service.bad_problems import EXCESSES
from tests.service.problems import endless, example, tiny
from tests.stack import Stack, eventually
from worker.settings import MIB, Settings

JSON = {"Content-Type": "application/json"}
ALICE, BOB, CAROL = "alices-secret", "bobs-secret", "carols-secret"


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    """Keys, tight limits, and no workers, so that jobs stay queued."""
    limits = {"max_queued_jobs": 3, "max_body_mib": 1, "max_times": 500}
    with Stack(tmp_path_factory.mktemp("locked"), workers=0, api_keys=f"{ALICE}, {BOB},{CAROL}", **limits) as stack:
        yield stack


def routes(stack, job_id):
    for path, methods in stack.http.get("/openapi.json").json()["paths"].items():
        for method in methods:
            yield method, path.format(job_id=job_id, name="logistic")


def test_only_health_the_description_and_the_shell_are_open(locked):
    with httpx.Client(base_url=locked.url) as stranger:
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Basic {ALICE}"}):
            answers = {path: stranger.request(method, path, headers=headers) for method, path in routes(locked, "x")}
            assert {path for path, answer in answers.items() if answer.status_code != 401} == {
                "/healthz",
                "/readyz",
            }
            assert answers["/metrics"].headers["WWW-Authenticate"] == "Bearer"
        assert [stranger.get(path).status_code for path in ("/", "/docs", "/openapi.json")] == [200] * 3
        assert stranger.post("/v1/jobs", content=b"x" * 2 * MIB, headers=JSON).status_code == 401
    with locked.client("wrong") as client, pytest.raises(Unauthorised, match="key is wrong"):
        client.jobs()


def test_another_keys_job_does_not_exist_and_no_key_is_kept_or_logged(locked):
    with locked.client(ALICE) as alice, locked.client(BOB) as bob:
        job = alice.submit(tiny(), idempotency_key="shared")
        assert bob.jobs() == []
        as_bob = {"Authorization": f"Bearer {BOB}"}
        about_the_job = [(method, path) for method, path in routes(locked, job.id) if job.id in path]
        assert len(about_the_job) >= 12
        for method, path in about_the_job:
            assert locked.http.request(method, path, headers=as_bob, json={"data": []}).status_code == 404, path
        assert bob.submit(tiny(), idempotency_key="shared").id != job.id
        assert job.refresh().status == "queued"
    assert f"job {job.id}" in locked.logs()
    stored = b"".join(file.read_bytes() for file in locked.folder.rglob("*") if file.is_file())
    assert job.id.encode() in stored
    assert b"-secret" not in stored


def test_a_full_queue_refuses_only_its_own_key(locked):
    with locked.client(CAROL) as carol, locked.client(ALICE) as alice:
        jobs = [carol.submit(tiny(), idempotency_key=str(index)) for index in range(3)]
        with pytest.raises(TooManyJobs, match="OED_MAX_QUEUED_JOBS"):
            carol.submit(tiny())
        refusal = locked.http.post("/v1/jobs", json=tiny(), headers={"Authorization": f"Bearer {CAROL}"})
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (429, "5")
        assert carol.submit(tiny(), idempotency_key="0").id == jobs[0].id
        alice.submit(tiny()).cancel()
        jobs[0].cancel()
        assert carol.submit(tiny()).status == "queued"


def test_without_a_worker_the_service_is_alive_but_not_ready(locked):
    assert [locked.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]


def test_limits_are_settings(locked):
    with locked.client() as client:
        with pytest.raises(InvalidProblem, match="max_times of 500"):
            client.submit(example("logistic", time={"end": 6, "points": 501}))
        with pytest.raises(TooLarge, match=r"1 MiB \(OED_MAX_BODY_MIB\)"):
            client.submit(tiny(description="x" * MIB))


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs/reference/settings.md").read_text(encoding="utf-8")
    names = [*Settings.model_fields, *(field.name for field in fields(Limits)), "url", "api_key", "cache_dir"]
    assert set(re.findall(r"^\| `OED_(\w+)`", page, re.MULTILINE)) == {name.upper() for name in names}


def test_a_huge_body_is_refused_even_in_chunks(service):
    response = service.http.post("/v1/jobs", content=(b" " * MIB for _ in range(40)), headers=JSON)
    assert (response.status_code, response.request.headers["Transfer-Encoding"]) == (413, "chunked")
    assert "32 MiB" in response.json()["detail"]


@pytest.mark.parametrize(
    "nesting", [b"[" * 10**6, b'{"name":' * 10**5, b'{"name":' + b"[" * 900 + b"]" * 900 + b"}"], ids=len
)
def test_deep_nesting_is_refused(service, nesting):
    response = service.http.post("/v1/jobs", content=nesting, headers=JSON)
    assert response.status_code == 422
    assert "nesting" in response.json()["detail"]


@pytest.mark.parametrize("excess", EXCESSES)
def test_input_past_a_limit_is_refused_by_name(client, excess):
    problem, name = EXCESSES[excess]
    with pytest.raises(InvalidProblem, match=name) as caught:
        client.submit(problem)
    assert "OED_MAX_CHECK" not in str(caught.value)


def test_a_check_that_is_too_slow_or_too_large_is_ended_and_stalls_nobody(stack):
    running = stack(workers=0, max_check_seconds=2, max_check_memory_mib=400)
    slow = {"name": "slow.toml", "text": "a = [" + "1," * 8_000_000 + "]"}
    with ThreadPoolExecutor() as pool, running.client() as client:
        client.validate(tiny())
        pending = pool.submit(running.http.post, "/v1/problems/parse", json=slow)
        served = 0
        while not pending.done():
            client.validate(tiny())
            served += 1
        assert "OED_MAX_CHECK_SECONDS" in pending.result().json()["detail"]
        # Had they waited in line, the checks during those two seconds would be the few that came first.
        assert served > 20
        large = running.http.post("/v1/jobs", content=b'{"name": [' + b"[]," * 10**7 + b"0]}", headers=JSON)
        assert re.search("OED_MAX_CHECK_(MEMORY_MIB|SECONDS)", large.json()["detail"])
        assert client.validate(tiny()).method == "kalman"


def test_the_service_bounds_a_job_and_forgets_old_ones(stack):
    running = stack(max_run_seconds=3, max_iterations=5, retention_days=2 / 86400, lease_seconds=3)
    with running.client() as client:
        assert client.submit(endless(samples=2**26)).result(timeout=60).stop_reason == "time_limit"
        result = client.submit(endless()).result(timeout=60)
        assert (result.stop_reason, result.iterations) == ("interrupted", 5)
        eventually(lambda: client.jobs() == [])
    assert running.redis.keys("oed:job:*") == []


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Host": "localhost:9", "Origin": "http://localhost:9", "Sec-Fetch-Site": "same-origin"}, 202),
        ({"Host": "[::1]:9", "Content-Type": "Application/JSON; charset=utf-8"}, 202),
    ],
    ids=str,
)
def test_without_keys_a_foreign_page_is_refused(service, headers, status):
    assert service.http.post("/v1/jobs", content=json.dumps(tiny()), headers=JSON | headers).status_code == status
