"""Redis as hosts provide it. Each set-up works, or is refused at the start with its cause."""

import shutil
import subprocess
from contextlib import closing

import pytest
import redis

from tests.service.problems import assert_undisturbed, lasting, tiny
from tests.stack import Stack, eventually, free_port
from worker.app import create_app
from worker.connection import ACL_RULES
from worker.errors import Unavailable, Unusable
from worker.settings import Settings
from worker.store import Store

PASSWORD, ESCAPED = "a;b=c/d#e?f@g%", "a;b=c%2Fd%23e%3Ff%40g%25"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    with Stack(folder, workers=0, api=False, redis_options=["--unixsocket", folder / "r s.sock"]) as stack:
        stack.address = stack.redis_url.split("/")[2]
        yield stack


def url_of(host, user, rules):
    host.redis.execute_command("ACL", "SETUSER", user, "reset", "on", f">{PASSWORD}", *rules.split())
    return f"redis://{user}:{ESCAPED}@{host.address}"


def assert_both_connect(url, user, database):
    store = Store(Settings(redis_url=url))
    with closing(store), create_app(url, lambda: None).connection_for_read() as broker:
        store.check()
        for connection in (store._redis, broker.default_channel.client):
            about = connection.client_info()
            assert (about["user"], int(about["db"])) == (user, database)


@pytest.mark.parametrize(
    "form",
    [
        "redis://ann:{password}@{address}/2",
        "redis://ann:{password}@{address}?db=2",
        "redis://{address}/0?db=2&username=ann&password={password}",
        "redis://ann:{password}@{address}/2?protocol=3&decode_responses=true&health_check_interval=30&client_name=x",
        "unix://ann:{password}@{folder}/r%20s.sock?db=2",
        "unix://{folder}/r%20s.sock?db=2&username=ann&password={password}",
    ],
)
def test_celery_and_the_store_read_a_url_alike(host, form):
    url_of(host, "ann", ACL_RULES)
    assert_both_connect(form.format(password=ESCAPED, address=host.address, folder=host.folder), "ann", 2)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_tls_checks_the_certificate_on_every_connection(host):
    key, certificate, port = host.folder / "key.pem", host.folder / "certificate.pem", free_port()
    making = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    try:
        for name, value in {"key-file": key, "cert-file": certificate, "auth-clients": "no", "port": port}.items():
            host.redis.config_set(f"tls-{name}", str(value))
    except redis.ResponseError:
        pytest.skip("this Redis was built without TLS")
    url = f"rediss://127.0.0.1:{port}/1"
    assert_both_connect(f"{url}?ssl_ca_certs={certificate}", "default", 1)
    with pytest.raises(Unusable, match="ssl_ca_certs"):
        Store(Settings(redis_url=url)).check()
    with pytest.raises(redis.ConnectionError, match="CERTIFICATE_VERIFY_FAILED"):
        create_app(url, lambda: None).connection_for_read().channel()


def test_jobs_run_without_channels_and_beside_another_celery(host, monkeypatch):
    url = url_of(host, "managed", "~oed:* resetchannels +@all -@admin -@dangerous") + "?db=3"
    others = {
        "CELERY_BROKER_URL": f"redis://{host.address}/9",
        "CELERY_BROKER_READ_URL": f"redis://{host.address}/9",
        "CELERY_RESULT_BACKEND": "nothing://",
        "CELERY_CONFIG_MODULE": "theirs.celeryconfig",
        "CELERY_LOADER": "theirs.Loader",
        "DJANGO_SETTINGS_MODULE": "theirs.settings",
    }
    for name, value in others.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(host, "store", Store(Settings(redis_url=url)))
    host.start("api", "worker0", redis_url=url)
    try:
        host.wait_until_ready()
        with host.client() as client:
            assert_undisturbed(client.submit(lasting(8)), lasting(8))
            assert client.submit(tiny()).cancel().finished_at
        assert "followers poll" in host.logs()
        assert "Traceback" not in host.logs()
        assert host.redis.info("keyspace").keys() & {"db3", "db9"} == {"db3"}
    finally:
        host.kill("api", "worker0")


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("~oed:* +@all -@stream", "may not run XADD, XRANGE;"),
        ("~oed:* +@all -@blocking -hincrby", "may not run HINCRBY, BRPOP;"),
        ("~oed:* +@all -@scripting", "lacks a permission"),
        ("~theirs:* +@all", "lacks a permission"),
        ("~oed:* +@all off", "refuses the user or the password"),
    ],
)
def test_a_user_who_may_do_too_little_is_refused(host, rules, words):
    with pytest.raises(Unusable, match=words):
        Store(Settings(redis_url=url_of(host, "limited", rules))).check()


@pytest.mark.parametrize("command", [("serve", "--port", 0), ("api", "--port", 0), ("worker",)], ids=lambda c: c[0])
def test_each_command_stops_with_the_cause_and_the_remedy(host, oed, command):
    stopped = oed(*command, redis_url=url_of(host, "limited", "~oed:* +@all -xadd"))
    assert stopped.returncode == 1
    assert stopped.stderr == f"error: the Redis user of OED_REDIS_URL may not run XADD; give it `{ACL_RULES}`\n"


def test_the_wrong_kind_of_server_is_refused(host, tmp_path):
    with pytest.raises(Unusable, match="no such database"):
        Store(Settings(redis_url=f"redis://{host.address}/99")).check()
    for name, options, words in [
        ("replica", ["--replicaof", *host.address.split(":")], "read-only replica"),
        ("cluster", ["--cluster-enabled", "yes", "--cluster-port", free_port()], "Cluster is not supported"),
    ]:
        other = Stack(tmp_path / name, workers=0, api=False, redis_options=options)
        other.start("redis")
        try:
            assert words in eventually(lambda other=other: refusal_of(other.store))
        finally:
            other.kill("redis")


def refusal_of(store):
    with pytest.raises(Unavailable) as caught:
        store.check()
    return str(caught.value) if caught.type is Unusable else None


def test_a_redis_that_refuses_later_is_named_in_the_answer_and_the_log(host):
    host.start("api", redis_url=url_of(host, "rotated", ACL_RULES))
    try:
        host.wait_until_ready()
        host.redis.execute_command("ACL", "DELUSER", "rotated")
        eventually(lambda: "refuses the user or the password" in host.http.get("/v1/jobs").text)
        eventually(lambda: "refuses the user or the password" in host.logs())
        url_of(host, "rotated", "~oed:* +@all -xadd")
        eventually(lambda: "may not run XADD" in host.logs())
        assert "may not run XADD" in host.http.post("/v1/jobs", json=tiny()).json()["detail"]
        url_of(host, "rotated", ACL_RULES)
        eventually(lambda: host.http.get("/v1/jobs").is_success)
        assert "a;b" not in host.logs()
    finally:
        host.kill("api")


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("redis://:se#cret@127.0.0.1:1/0", "%23"),
        ("redis://:se/cret@127.0.0.1:1/0", "%2F"),
        ("redis://:secret@127.0.0.1:1/zero", "a number for the database"),
        ("redis://127.0.0.1:1?pasword=secret", "an option after its ?"),
    ],
)
def test_a_url_that_cannot_work_is_refused_without_its_secret(oed, url, words):
    stopped = oed("worker", redis_url=url)
    assert stopped.returncode == 2
    assert words in stopped.stderr
    assert "cret" not in stopped.stderr
