"""What a reverse proxy or a load balancer expects: a prefix before every path, and answers to HEAD."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from worker.settings import as_prefix


class BehindProxy:
    """Middleware. The routes see paths without the prefix, which is in `request.state.prefix`."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root_path = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path = scope["path"]
        prefix = self._root_path or as_prefix(Headers(scope=scope).get("x-forwarded-prefix", "")) or ""
        # A proxy that names its prefix in a header has taken it off. With the setting it may have left it on.
        if self._root_path and f"{path}/".startswith(f"{prefix}/"):
            path = path.removeprefix(prefix) or "/"
        # The server keeps its own scope, and so leaves the body out. A stream of events would never end.
        method = "GET" if scope["method"] == "HEAD" and not path.endswith("/events") else scope["method"]
        state = scope.get("state", {}) | {"prefix": prefix}

        async def relocated(message: Message) -> None:
            if message["type"] == "http.response.start" and "location" in (headers := MutableHeaders(scope=message)):
                # Without scheme or host, which only the proxy knows.
                target = urlsplit(headers["location"])
                headers["location"] = f"{prefix}/{target.path.lstrip('/')}{'?' * bool(target.query)}{target.query}"
            await send(message)

        return await self._app({**scope, "path": path, "method": method, "state": state}, receive, relocated)
