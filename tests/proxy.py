"""A reverse proxy on loopback, which also notes what it is asked for."""

import http.client
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@contextmanager
def proxy_to(url, strip="", headers=None):
    """Gives its own URL, and the list of paths asked for. Like nginx, it replaces Host, and passes on no other path."""
    upstream, asked = urlsplit(url).netloc, []

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            asked.append(self.path)
            path = urlsplit(self.path)._replace(scheme="", netloc="").geturl()
            if not path.startswith(strip):
                self.send_error(404)
                return
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            sent = {**self.headers, "Host": upstream, "X-Forwarded-Host": self.headers["Host"], **(headers or {})}
            with closing(http.client.HTTPConnection(upstream, timeout=90)) as connection, suppress(ConnectionError):
                connection.request(self.command, path.removeprefix(strip) or "/", body, sent)
                response = connection.getresponse()
                self.send_response_only(response.status)
                for name, value in response.getheaders():
                    if name.lower() != "transfer-encoding":
                        self.send_header(name, value)
                self.end_headers()
                while chunk := response.read1():
                    self.wfile.write(chunk)

        do_GET = do_POST = do_DELETE = do_HEAD = forward

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()
