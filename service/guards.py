"""Who may ask: API keys, or without them, nobody that a foreign web page could speak for."""

import hashlib

from fastapi import Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from oedclient.hosts import as_address, host_name, is_loopback
from oedengine.errors import quote
from service.errors import Refusal
from worker.settings import MIB, Settings

HEALTH_PATHS = ("/healthz", "/readyz")
_PUBLIC_PATHS = ("/", "/openapi.json")
_EVERYONE = "local"


def _owner_of(key: str) -> str:
    """Only digests are compared and stored, so neither timing nor Redis gives a key away."""
    return hashlib.sha256(key.encode()).hexdigest()[:32]


class Guard:
    """Middleware, so that a request is refused before its body is read. It sets `request.state.owner`."""

    def __init__(self, app: ASGIApp, settings: Settings, public_prefixes: tuple[str, ...]) -> None:
        self._app, self._settings, self._public_prefixes = app, settings, public_prefixes
        self._owners = set(map(_owner_of, settings.api_keys))
        self._hosts = {host_name(host) for host in settings.allowed_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            try:
                scope.setdefault("state", {})["owner"] = self._admit(scope["path"], Headers(scope=scope))
            except Refusal as refusal:
                return await refusal.response()(scope, receive, send)
        return await self._app(scope, receive, send)

    def _admit(self, path: str, headers: Headers) -> str | None:
        public = path in _PUBLIC_PATHS or path.startswith(self._public_prefixes)
        if path in HEALTH_PATHS:  # Probes come under any name, and learn nothing of any job.
            return None
        if not self._owners:
            self._refuse_foreign(headers, public)
            return _EVERYONE
        if public:
            return None
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (owner := _owner_of(key.strip())) in self._owners:
            return owner
        detail = "the API key is wrong" if scheme.lower() == "bearer" else "an API key is needed"
        raise Refusal(401, f"{detail}; send it as `Authorization: Bearer KEY`", {"WWW-Authenticate": "Bearer"})

    def _is_ours(self, name: str) -> bool:
        # A page can point its own domain at this machine, but cannot pass for an address, or a name without a dot.
        unclaimable = bool(as_address(name) or (name and "." not in name))
        return is_loopback(name) or name in self._hosts or (self._settings.allow_unauthenticated and unclaimable)

    def _refuse_foreign(self, headers: Headers, public: bool) -> None:
        host, site = headers.get("host", ""), headers.get("sec-fetch-site")
        origin = headers.get("origin", f"http://{host}").removeprefix("http://").removeprefix("https://")
        # A proxy may replace Host. The browser, or the proxy, then vouches that the page is at the same address.
        proxied = site == "same-origin" or origin == headers.get("x-forwarded-host", "").partition(",")[0].strip()
        for name in map(host_name, (host, origin) if proxied else (host,)):
            if not self._is_ours(name):
                raise Refusal(403, f"the host {quote(name)} is not allowed; set OED_API_KEYS or OED_ALLOWED_HOSTS")
        own_page = origin == host or proxied or host_name(origin) in self._hosts
        if not own_page or (site in ("cross-site", "same-site") and not public):
            advice = "behind a proxy, add its name to OED_ALLOWED_HOSTS"
            raise Refusal(403, f"requests from other web pages are refused; {advice}")


async def read_body(request: Request) -> bytes:
    """The body, unparsed: parsing happens in the sandbox, where it stalls nobody."""
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise Refusal(415, "send the body as JSON, with `Content-Type: application/json`")
    most = request.app.state.backend.settings.max_body_mib
    too_large = Refusal(413, f"the body is larger than the limit of {most:g} MiB (OED_MAX_BODY_MIB)")
    if int(request.headers.get("content-length", 0)) > most * MIB:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most * MIB:
            raise too_large
    return bytes(body)
