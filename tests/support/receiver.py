"""A real HTTP server on this machine, which keeps the notifications that it is sent."""

import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import pytest

SECRET = "t0ps3cret"  # a webhook's secret is in its URL


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        if self.path.endswith("/hang"):
            self.server.closing.wait()
            return
        self.send_response(500 if self.path.endswith("/refuse") else 200)
        self.end_headers()

    def log_message(self, *arguments):
        """The default would write the secret to stderr, where the tests look for it."""


class Receiver(ThreadingHTTPServer):
    """It accepts whatever is posted to `url`, unless /refuse or /hang follows."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.messages, self.closing = [], Event()
        self.url = f"http://127.0.0.1:{self.server_port}/{SECRET}"

    def saying(self, words):
        return [message for message in self.messages if words in message["body"]]

    def take(self):
        taken, self.messages = self.messages, []
        return taken


@contextmanager
def receiving():
    """Yield a receiver whose URL is in the environment variable HOOK."""
    with Receiver() as receiver, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOOK", receiver.url)
        for name in ("NO_PROXY", "no_proxy"):
            patch.setenv(name, "127.0.0.1")
        Thread(target=receiver.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield receiver
        finally:
            receiver.closing.set()
            receiver.shutdown()
