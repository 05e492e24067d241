"""Slow and numerous HTTP clients. It waits out the agent's real timeout, which is too long for `cargo test`."""

import resource
import socket
import time
import unittest
from pathlib import Path
from urllib.parse import urlsplit

from lib.showcase import Showcase, fetch, wait_for

CONNECTIONS_MAX = 4096
TIMEOUT_SECONDS = 30


class HttpLimitsTest(unittest.TestCase):
    def test_slow_clients_are_dropped_and_a_crowd_waits_its_turn(self):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4 * CONNECTIONS_MAX), hard))
        host = self.enterContext(Showcase())
        agent = host.start_agent()

        def connect(data):
            client = self.enterContext(socket.create_connection(("127.0.0.1", urlsplit(host.url).port), timeout=120))
            client.sendall(data.encode())
            return client

        def descriptors():
            return len(list(Path(f"/proc/{agent.pid}/fd").iterdir()))

        idle = descriptors()
        self.assertIn(b" 431 ", connect(f"GET / HTTP/1.1\r\nX: {'x' * 70_000}").recv(100))
        started = time.monotonic()
        head = connect("GET /healthz HTTP/1.1\r\nHos")
        body = connect(f"PUT /v1/slots/a HTTP/1.1\r\nAuthorization: Bearer {host.token}\r\nContent-Length: 9\r\n\r\n{{")
        connect("GET /v1/openapi.json HTTP/1.1\r\n\r\n" * 1000)  # and never reads the answers
        self.assertEqual(fetch(f"{host.url}/healthz"), b"ok\n")

        silent = [connect("") for _ in range(CONNECTIONS_MAX - 3)]
        late = connect("GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n")
        self.assertIn(b"penstock_slots 0", fetch(host.metrics_url))

        self.assertIn(b" 200 ", late.recv(100))
        self.assertGreater(time.monotonic() - started, TIMEOUT_SECONDS - 1, "it did not wait for a place")
        self.assertEqual([client.recv(100) for client in (head, silent[-1])], [b"", b""])
        self.assertIn(b"did not arrive in time", body.makefile("rb").read())
        wait_for("every connection to be closed", lambda: descriptors() <= idle)
