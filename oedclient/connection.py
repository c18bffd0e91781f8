"""HTTP with retries. Every request of the API is safe to repeat, given an idempotency key."""

import json
import random
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

import httpx
from pydantic import BaseModel

from oedclient.errors import ResponseError, Unavailable, error_of
from oedclient.proxies import transport_to
from oedengine.errors import ProblemError, quote

_AWAY = (502, 503, 504)
# A service that has never answered is more likely a wrong address than one that is restarting.
_FIRST_CONTACT_SECONDS = 5


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise ProblemError.at("", f"a {type(value).__name__} cannot be sent as JSON")


def _lines(response: httpx.Response) -> Iterator[str]:
    """Whole lines. httpx's own would also end one at U+2028, which JSON may hold."""
    begun: list[bytes] = []
    for chunk in response.iter_bytes():
        *ends, rest = chunk.split(b"\n")
        for end in ends:
            yield b"".join([*begun, end]).decode().removesuffix("\r")
            begun.clear()
        begun.append(rest)


class Connection:
    def __init__(
        self,
        url: str,
        api_key: str | None,
        timeout: float,
        retry_seconds: float,
        transport: httpx.BaseTransport | None,
    ) -> None:
        if api_key and not (api_key.isascii() and api_key.isprintable()):
            raise ProblemError.at("api_key", "must be printable ASCII")
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise ProblemError.at("url", f"must look like http://localhost:8000, not {quote(url)}")
        headers = {"Authorization": f"Bearer {api_key.strip()}"} if api_key else {}
        transport = transport or transport_to(address)
        self.http = httpx.Client(base_url=address, headers=headers, timeout=timeout, transport=transport)
        self.timeout, self._retry_seconds = timeout, retry_seconds
        self._has_answered = False

    def send(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        query: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] = {},
        stream: bool = False,
        retry_seconds: float | None = None,
    ) -> httpx.Response:
        """The successful response, after retries while the service is away."""
        content = None if body is None else json.dumps(body, default=_plain)
        headers = {**headers, "Content-Type": "application/json"} if content else headers
        request = self.http.build_request(method, path, content=content, params=query, headers=headers)
        patience = self._retry_seconds if retry_seconds is None else min(retry_seconds, self._retry_seconds)
        away_since, delay = None, 0.05
        while True:
            try:
                return self._send_once(request, stream)
            except ResponseError as error:
                if error.status_code not in _AWAY:
                    raise
                reason = str(error)
            except httpx.TransportError as error:
                reason = f"cannot reach {request.url.scheme}://{request.url.netloc.decode()} ({error})"
            away_since = away_since or time.monotonic()
            limit = patience if self._has_answered else min(patience, _FIRST_CONTACT_SECONDS)
            if time.monotonic() - away_since >= limit:
                raise Unavailable(reason)
            time.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, 1)

    def _send_once(self, request: httpx.Request, stream: bool) -> httpx.Response:
        response = self.http.send(request, stream=stream)
        self._has_answered = True
        if not response.is_success:
            raise error_of(response)
        return response

    def events(self, path: str) -> Iterator[tuple[str, str]]:
        """The name and data of each server-sent event. A stream that ends or breaks is resumed."""
        fields: dict[str, str] = {}
        last_id, heard_at = "", time.monotonic()
        while True:
            response = self.send("GET", path, headers={"Last-Event-ID": last_id} if last_id else {}, stream=True)
            with closing(response), suppress(httpx.TransportError):
                for line in _lines(response):
                    if line:
                        name, _, value = line.partition(": ")
                        fields[name] = value
                    elif "data" in fields:
                        last_id = fields.get("id", last_id)
                        yield fields.pop("event", ""), fields.pop("data")
                    heard_at = time.monotonic()
            fields.clear()
            if time.monotonic() - heard_at > self.timeout + self._retry_seconds:
                raise Unavailable("the service's stream of events keeps ending before it begins")
            time.sleep(0.1)
