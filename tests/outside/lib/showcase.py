"""An agent with something of everything to show: GPUs, a back-pressured job, spills and checkpoints."""

import json
import os
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import quote

PROJECT = Path(__file__).resolve().parents[3]
CONFIG = """
taskmanager.resource-id: worker-1
taskmanager.memory.process.size: 4g
taskmanager.cpu.cores: 8
taskmanager.numberOfTaskSlots: 4
taskmanager.network.memory.buffer-debloat.enabled: true
penstock.http.address: 127.0.0.1:0
penstock.state-dir: state
penstock.gpu.lock-dir: locks
metrics.reporter.prom.port: 0
external-resources: gpu
external-resource.gpu.amount: 2
external-resource.gpu.param.discovery-script.path: ./two-cards
"""
JOB = """
name: clicks
checkpoint: {interval: 1s, dir: checkpoints, unaligned: true}
groups:
  ingest: {cpu: 1, heap: 128m}
  scoring: {cpu: 1.5, heap: 256m, managed: 384m, gpu: 0.5}
stages:
  - {name: events, op: generate, size: 100, group: ingest}
  - {name: score, op: throttle, rate: 500, from: events, by: hash, parallelism: 2, group: scoring}
  - {name: totals, op: count, every: 5s, from: score}
  - {name: out, op: discard, from: totals}
"""


def wait_for(what: str, probe: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + 120
    while not (value := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


class Showcase(ExitStack):
    """Ends all that it started when it is closed."""

    def __init__(self) -> None:
        super().__init__()
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.url = self.metrics_url = self.token = ""

    def start(self, *command: str) -> "subprocess.Popen[bytes]":
        environment = {**os.environ, "TMPDIR": str(self.directory)}
        process = subprocess.Popen(command, cwd=self.directory, env=environment, stdin=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start_agent(self, *arguments: str) -> "subprocess.Popen[bytes]":
        (self.directory / "config.yaml").write_text(CONFIG)
        (self.directory / "two-cards").write_text("#!/bin/sh\necho 0,1\n")
        (self.directory / "two-cards").chmod(0o755)
        agent = self.start(os.environ["PENSTOCK_BIN"], "agent", "--config", "config.yaml", *arguments)
        wait_for("the agent", (self.directory / "state/agent.json").exists)
        described = json.loads((self.directory / "state/agent.json").read_text())
        self.url, self.metrics_url = described["http"], described["metrics"]
        self.token = (self.directory / "state/token").read_text().strip()
        return agent

    def start_job(self) -> None:
        (self.directory / "job.yaml").write_text(JOB)
        self.start(os.environ["PENSTOCK_BIN"], "run", "job.yaml", "--agent", self.url, "--token-file", "state/token")

    def cut(self, slot: str, **profile: object) -> None:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        body = json.dumps({"profile": profile, "lease": "1h"}).encode()
        fetch(urllib.request.Request(f"{self.url}/v1/slots/{quote(slot, safe='')}", body, headers, method="PUT"))


def fetch(request: str | urllib.request.Request) -> bytes:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
        return bytes(response.read())
