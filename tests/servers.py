"""Servers on loopback, whose answers a test can spoil."""

import http.server
import threading
import time
from contextlib import contextmanager, suppress
from itertools import pairwise
from urllib.parse import unquote, urlsplit


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self._answer(with_body=False)

    def do_GET(self):
        self._answer(with_body=True)

    def _answer(self, with_body):
        server, url = self.server, urlsplit(self.path)
        file = server.folder / unquote(url.path).lstrip("/")
        status = server.statuses.pop(0) if server.statuses else None
        status = status or (403 if url.query != server.query else None if file.is_file() else 404)
        if status:
            return self.send_error(status)
        content = file.read_bytes()
        if span := self.headers.get("Range"):
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
            content = content[first : last + 1]
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if with_body:
            self._send(content[: server.breaks.pop(0)] if server.breaks else content)

    def _send(self, content):
        # The start at once, since a reader opens a file several times for a look at it.
        ends = [len(content) * percent // 100 for percent in (0, *range(90, 101))]
        with suppress(ConnectionError):
            for start, stop in pairwise(ends):
                self.wfile.write(content[start:stop])
                time.sleep(self.server.seconds / 10)


@contextmanager
def web_server(folder):
    """Serves `folder`. `statuses` are its next answers, `breaks` cut its next bodies, and `seconds` slows them."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.query, server.statuses, server.breaks, server.seconds = folder, "", [], [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def ftp_server(folder):
    """The URL of `folder`, with a login that may write."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import ThreadedFTPServer

    logins = DummyAuthorizer()
    logins.add_user("test", "dummy-password", str(folder), perm="elradfmw")
    server = ThreadedFTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": logins}))
    stopping = threading.Event()

    def serve():
        while not stopping.is_set():
            server.serve_forever(0.01, blocking=False, handle_exit=False)
        server.close_all()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield f"ftp://test:dummy-password@127.0.0.1:{server.address[1]}"
    finally:
        stopping.set()
        thread.join()
