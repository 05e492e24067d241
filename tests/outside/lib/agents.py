"""Agents and drivers as processes, for the fault, soak and scale runs."""

import contextlib
import http.client
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from lib.netperf import PENSTOCK_BIN

T = TypeVar("T")
TOKEN = "a-token-for-tests-only"
ENVIRONMENT = {**os.environ, "PENSTOCK_TOKEN": TOKEN}


def wait_for(what: str, probe: Callable[[], T | None], seconds: float = 60) -> T:
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return value


def defines(settings: Mapping[str, object]) -> list[str]:
    return [f"-D{key}={value}" for key, value in settings.items()]


def start(directory: Path, log: str, arguments: Sequence[str], enter: Sequence[str] = ()) -> "subprocess.Popen[bytes]":
    """Starts `penstock` behind the prefix `enter`, and appends all that it prints to the log."""
    with (directory / log).open("ab") as file:
        command = [*enter, PENSTOCK_BIN, *arguments]
        return subprocess.Popen(
            command, cwd=directory, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )


@dataclass(frozen=True)
class Usage:
    resident: int
    resident_peak: int
    threads: int
    descriptors: int
    cpu_seconds: float


class Agent:
    """Keeps its state in `directory/name`, its scratch files in `directory/name-scratch`, and its log beside them."""

    def __init__(self, directory: Path, name: str, settings: Mapping[str, object], enter: Sequence[str] = ()) -> None:
        self.directory, self.name, self.enter = directory, name, enter
        self.scratch = directory / f"{name}-scratch"
        self.settings = {
            "penstock.state-dir": name,
            "penstock.http.address": "127.0.0.1:0",
            "penstock.http.token-file": "token",
            "penstock.gpu.lock-dir": "gpu-locks",
            "io.tmp.dirs": self.scratch,
            **settings,
        }
        (directory / "token").touch(0o600)
        (directory / "token").write_text(TOKEN)
        self.start()

    def start(self) -> None:
        self.process = start(self.directory, f"{self.name}.log", ["agent", *defines(self.settings)], self.enter)
        self.url = wait_for(f"{self.name} to be ready", self._announced_url)

    def _announced_url(self) -> str | None:
        assert self.process.poll() is None, f"{self.name} ended: {self.log()}"
        path = self.directory / self.name / "agent.json"
        contact = json.loads(path.read_text()) if path.exists() else {}
        return str(contact["http"]) if contact.get("pid") == self.process.pid else None

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(90)
        finally:
            self.kill()

    def log(self) -> str:
        return (self.directory / f"{self.name}.log").read_text(errors="replace")

    def request(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        connection = http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=60)
        try:
            headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            answer = connection.getresponse()
            return answer.status, answer.read()
        finally:
            connection.close()

    def get(self, path: str) -> Any:
        status, body = self.request("GET", path)
        assert status == 200, f"{path}: {status} {body!r}"
        return json.loads(body)

    def series(self) -> int:
        status, body = self.request("GET", "/metrics")
        assert status == 200, f"/metrics: {status} {body!r}"
        return sum(not line.startswith(b"#") for line in body.splitlines())

    def usage(self) -> Usage:
        proc = Path(f"/proc/{self.process.pid}")
        status = dict(line.split(":", 1) for line in (proc / "status").read_text().splitlines())
        resident, peak = (int(status[field].split()[0]) << 10 for field in ("VmRSS", "VmHWM"))
        ticks = sum(map(int, (proc / "stat").read_text().rpartition(")")[2].split()[11:13]))
        descriptors = len(os.listdir(proc / "fd"))
        return Usage(resident, peak, int(status["Threads"]), descriptors, ticks / os.sysconf("SC_CLK_TCK"))

    def holdings(self) -> list[str]:
        """All that it holds and an idle agent does not."""
        overview = self.get("/v1/overview")
        resources, network = overview["resources"], overview["info"]["network"]
        held = [f"slot {slot['id']}" for slot in overview["slots"]]
        held += [f"task {task['id']}" for task in overview["tasks"]]
        if resources["free"] != resources["total"]:
            held.append(f"resources: {resources}")
        if reserved := network["total_segments"] - network["unreserved_segments"]:
            held.append(f"{reserved} network buffers")
        held += [f"file {path}" for path in [*self.scratch.iterdir(), *self._open_scratch_files()]]
        return [f"{self.name} holds {what}" for what in held]

    def _open_scratch_files(self) -> Iterator[Path]:
        for descriptor in Path(f"/proc/{self.process.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                # Its mount may have been detached since, which takes the directory out of the link's text.
                if (
                    str(descriptor.readlink()).endswith(" (deleted)")
                    and descriptor.stat().st_dev == self.scratch.stat().st_dev
                ):
                    yield descriptor.readlink()


def agent_flags(agents: Sequence[Agent]) -> list[str]:
    return [f"--agent={agent.url}" for agent in agents]


def wait_for_none(find: Callable[[], list[str]], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while found := find():
        assert time.monotonic() < deadline, f"after {seconds} s: {'; '.join(found[:10])}"
        time.sleep(0.5)
