"""Who may ask: API keys, or without them, nobody that a foreign web page could speak for."""

import hashlib

from fastapi import Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from oedengine.errors import quote
from service.errors import Refusal
from service.hosts import as_address, host_name, is_loopback
from worker.settings import MIB, Settings

HEALTH_PATHS = ("/healthz", "/readyz")
_PUBLIC_PATHS = ("/", "/openapi.json", *HEALTH_PATHS)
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

    def _refuse_foreign(self, headers: Headers, public: bool) -> None:
        host = headers.get("host", "")
        name = host_name(host)
        # A page can point its own domain at this machine, but cannot pass for a bare address.
        by_address = self._settings.allow_unauthenticated and as_address(name)
        if not (is_loopback(name) or by_address or name in self._hosts):
            raise Refusal(403, f"the host {quote(name)} is not allowed; set OED_API_KEYS or OED_ALLOWED_HOSTS")
        foreign_origin = headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}")
        foreign_page = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not public
        if foreign_origin or foreign_page:
            raise Refusal(403, "requests from other web pages are refused")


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
