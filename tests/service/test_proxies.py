"""Proxies on the client's side, and in front of the service."""

import json
import os
import re
import sys

import httpx
import pytest

from oedclient import Client
from oedclient.proxies import _proxy_for
from oedengine import ProblemError
from tests.proxy import proxy_to
from tests.service.problems import assert_undisturbed, tiny
from tests.stack import Stack


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def mounted(tmp_path_factory):
    """As in Compose, and under the prefix /oed."""
    settings = {"root_path": "/oed/", "allowed_hosts": "oed.example", "allow_unauthenticated": True}
    with Stack(tmp_path_factory.mktemp("mounted"), workers=0, **settings) as stack:
        yield stack


@pytest.mark.parametrize("variable", ["HTTP_PROXY", "all_proxy"])
@pytest.mark.parametrize("scheme", ["http", "socks5", "socks"])
def test_the_key_for_this_machine_never_goes_to_a_proxy(service, monkeypatch, variable, scheme):
    with proxy_to(service.url) as (proxy, asked):
        monkeypatch.setenv(variable, proxy.replace("http", scheme))
        for url in (service.url, service.url.replace("127.0.0.1", "localhost")):
            with Client(url, "secret") as client:
                assert client.validate(tiny()).method == "kalman"
    assert asked == []


def test_another_machine_is_reached_through_the_proxy(service, monkeypatch):
    with proxy_to(service.url) as (proxy, asked):
        monkeypatch.setenv("HTTP_PROXY", proxy.removeprefix("http://"))
        monkeypatch.setenv("ALL_PROXY", "socks://127.0.0.1:1")
        with Client("http://service.test:8000") as client:
            assert client.validate(tiny()).method == "kalman"
    assert asked == ["http://service.test:8000/v1/problems/validate"]


@pytest.mark.parametrize(
    ("url", "exempt", "variable"),
    [
        ("https://a.test", "", "ALL_PROXY"),
        ("http://a.test", "b.test,xa.test", "HTTP_PROXY"),
        ("http://a.b.test:8000", "localhost, .b.test", None),
        ("http://a.test:8000", "http://a.test:8000", None),
        ("http://[2001:db8::1]:8000", "2001:db8::1", None),
        ("http://a.test", "localhost,*", None),
        *((f"http://{host}:8000", "", None) for host in ("[::1]", "127.0.0.2", "0.0.0.0", "a.localhost", "LOCALHOST.")),
    ],
)
def test_which_proxy_applies(monkeypatch, url, exempt, variable):
    for name, value in {"HTTP_PROXY": "127.0.0.1:1", "ALL_PROXY": "127.0.0.1:1", "NO_PROXY": exempt}.items():
        monkeypatch.setenv(name, value)
    assert _proxy_for(httpx.URL(url)) == (variable and (variable, "127.0.0.1:1"))


@pytest.mark.parametrize(("scheme", "words"), [("socks5", "httpx[socks]"), ("socks", "must start with")])
def test_a_proxy_that_cannot_be_used_is_named(monkeypatch, scheme, words):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://127.0.0.1:1")
    with pytest.raises(ProblemError, match=rf"^ALL_PROXY: .*{re.escape(words)}.*NO_PROXY"):
        Client("http://service.test")


def test_a_name_may_hold_any_end_of_line(service, client):
    name = "a\u2028b\u2029c\x85d"
    job = client.submit(tiny(name=name))
    assert_undisturbed(job, tiny(name=name))
    assert job.info.name == name
    # The client of release 0.1.0 reads the stream like this.
    with service.http.stream("GET", f"/v1/jobs/{job.id}/events") as stream:
        assert json.loads([line for line in stream.iter_lines() if line][-1].removeprefix("data: "))["name"] == name


def assert_links_hold(proxy):
    with httpx.Client(base_url=proxy) as http:
        for page in ("/oed/", "/oed", "/oed/docs"):
            shown = http.get(page)
            links = re.findall(r"""(?:(?:href|src)="|url: ')([^#"']+)""", shown.text)
            assert len(links) >= 4
            assert all(http.head(shown.url.join(link)).is_success for link in links)
        created = http.post("/oed/v1/jobs", json=tiny(), headers={"Origin": proxy})
        assert http.get(created.headers["Location"]).json()["id"] == created.json()["id"]
        assert "jobs" in http.get("/oed/v1/jobs/?limit=1", follow_redirects=True).json()
        description = http.get("/oed/openapi.json")
        assert description.url.join(description.json()["servers"][0]["url"]) == f"{proxy}/oed/"


def test_behind_a_proxy_that_names_its_prefix(service):
    with proxy_to(service.url, "/oed", {"X-Forwarded-Prefix": "/oed"}) as (proxy, _), Client(f"{proxy}/oed") as client:
        assert_links_hold(proxy)
        assert_undisturbed(client.submit(tiny()), tiny())


@pytest.mark.parametrize("strip", ["/oed", ""])
def test_behind_a_proxy_with_the_prefix_as_a_setting(mounted, strip):
    with proxy_to(mounted.url, strip) as (proxy, _):
        assert_links_hold(proxy)


@pytest.mark.parametrize("prefix", ['/"><script>', "//elsewhere.example/..", "/a/../b", "/\\elsewhere.example"])
def test_a_prefix_that_is_no_plain_path_is_ignored(service, prefix):
    assert service.http.get("/", headers={"X-Forwarded-Prefix": prefix}).text == service.http.get("/").text


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ({"Host": "api:8000"}, None),
        ({"Host": "api:8000", "X-Forwarded-Host": "localhost:9", "Origin": "http://localhost:9"}, None),
        ({"X-Forwarded-Host": "oed.example, inner", "Origin": "https://oed.example"}, None),
        ({"Host": "oed.example", "Origin": "http://oed.example:8080"}, None),
        ({"Origin": "http://localhost:9", "Sec-Fetch-Site": "same-origin"}, None),
        ({"X-Forwarded-Host": "other.example"}, None),
        ({"X-Forwarded-Host": "other.example", "Origin": "https://other.example"}, '"other.example" is not allowed'),
        ({"Host": "other.example", "X-Forwarded-Host": "localhost"}, '"other.example" is not allowed'),
        ({"X-Forwarded-Host": "oed.example", "Origin": "https://other.example"}, "other web pages"),
        ({"Origin": "https://oed.example:9", "Sec-Fetch-Site": "same-site"}, "other web pages"),
        ({"Origin": "http://intranet"}, "other web pages"),
    ],
    ids=str,
)
def test_who_may_ask_without_a_key(mounted, headers, words):
    answer = mounted.http.post("/v1/problems/validate", json=tiny(), headers=headers)
    assert answer.status_code == (403 if words else 200)
    assert not words or re.search(f"{words}.*OED_ALLOWED_HOSTS", answer.json()["detail"])


def test_probes_may_use_head_and_any_host(service):
    for path in ("/healthz", "/readyz"):
        answer = service.http.head(path, headers={"Host": "balancer.example"})
        assert (answer.status_code, answer.content) == (200, b"")
    assert service.http.head("/v1/jobs/nothing").status_code == 404
    assert service.http.get("/v1/jobs", headers={"Host": "api:8000"}).status_code == 403
