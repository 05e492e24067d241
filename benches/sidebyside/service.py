"""The agent as a service: starting, idling and answering."""

import json
import re
import socket
import statistics
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

from . import flink, penstock
from .common import Options, Row, cpu_seconds, memory_mib

STARTS = 9
SLOTS_HELD = 1000
SMALL_SLOT = json.dumps({"profile": {"cpu_cores": 0.0001, "task_heap": "64k"}, "lease": "10m"})


def start_up(options: Options) -> Iterator[Row]:
    """Time to ready, and memory and CPU when idle, with a 4g configuration."""
    starts = []
    for _ in range(STARTS):
        with penstock.agent(options) as agent:
            starts.append(agent.start_seconds * 1000)
    with penstock.agent(options) as agent:
        memory, cpu = _idle(options, agent.process.pid)

    flink_start = flink_memory = flink_cpu = None
    if not options.no_flink:
        with flink.cluster(options) as cluster:
            flink_start = cluster.taskmanager_start_seconds * 1000
            flink_memory, flink_cpu = _idle(options, cluster.taskmanager.pid)
    start = statistics.median(starts)
    yield Row(
        "Time to ready", "ms", start, "Flink", flink_start, lower_is_better=True, goal=100, details={"ms": starts}
    )
    yield Row("Idle memory", "MiB", memory, "Flink", flink_memory, lower_is_better=True, goal=40)
    yield Row("Idle CPU", "% of a core", cpu, "Flink", flink_cpu, lower_is_better=True)


def _idle(options: Options, pid: int) -> tuple[float, float]:
    """Resident memory, and the share of a core used, once the process has settled."""
    time.sleep(options.seconds)
    before = cpu_seconds(pid)
    time.sleep(options.seconds)
    return memory_mib(pid, "VmRSS"), 100 * (cpu_seconds(pid) - before) / options.seconds


def slots(options: Options) -> Iterator[Row]:
    """Cuts and frees a slot over HTTP while 1,000 others are held."""
    with penstock.agent(options) as agent:
        url = urlsplit(agent.url)
        with socket.create_connection((url.hostname, url.port), timeout=30) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for number in range(SLOTS_HELD):
                _call(connection, "PUT", f"held-{number}", SMALL_SLOT)
            millis = []
            for number in range(1000 * options.seconds):
                began = time.perf_counter()
                _call(connection, "PUT", f"timed-{number}", SMALL_SLOT)
                _call(connection, "DELETE", f"timed-{number}")
                millis.append((time.perf_counter() - began) * 1000)
    name = f"Cut and free a slot, {SLOTS_HELD} held"
    yield Row(f"{name}, median", "ms", statistics.median(millis), "goal", 1, lower_is_better=True, goal=1)
    yield Row(f"{name}, 99th percentile", "ms", statistics.quantiles(millis, n=100)[-1])


def _call(connection: socket.socket, method: str, slot: str, body: str = "") -> None:
    """One request on a kept connection. Python's own HTTP client would take longer than the agent."""
    headers = f"Host: localhost\r\nAuthorization: Bearer {penstock.TOKEN}\r\nContent-Type: application/json"
    connection.sendall(
        f"{method} /v1/slots/{slot} HTTP/1.1\r\n{headers}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
    )
    reply = b""
    while received := connection.recv(65536):
        reply += received
        head, blank_line, content = reply.partition(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: (\d+)", head)
        if blank_line and len(content) == (int(length[1]) if length else 0):
            break
    if not reply.startswith(b"HTTP/1.1 201" if method == "PUT" else b"HTTP/1.1 20"):
        raise RuntimeError(f"{method} of slot {slot}: {reply!r}")
