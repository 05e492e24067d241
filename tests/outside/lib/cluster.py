"""A stock JobManager, the bridge and two agents, each on a host of its own made of namespaces. Takes root."""

import contextlib
import ctypes
import json
import os
import re
import shutil
import signal
import ssl
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from lib.netperf import PENSTOCK_BIN, PROJECT

T = TypeVar("T")
Word = str | Path

CLONE_NEWNET = 0x40000000
HOSTS = {name: f"10.77.0.{n}" for n, name in enumerate(["jobmanager", "bridge", "a", "b", "taskmanager"], start=2)}
REST = f"http://{HOSTS['jobmanager']}:8081"
AGENTS = {"a": f"http://{HOSTS['a']}:8090", "b": f"https://{HOSTS['b']}:8090"}
TOKEN = "0123456789abcdef0123456789abcdef"
PATIENCE = 300
SMALL_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Until the probe gives something true. A server that is not up yet counts as false."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if result := probe():
                return result
        time.sleep(0.1)
    raise TimeoutError(f"waited in vain for {what}")


def run(*command: Word) -> str:
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, timeout=PATIENCE).stdout


class Cluster:
    """Agent `a` has a GPU, and `b` speaks TLS. This process moves into the namespace that links the hosts."""

    def __init__(self) -> None:
        self.flink = Path(run(PROJECT / "flink/get-flink").strip())
        self.work = Path(tempfile.mkdtemp(prefix="penstock-cluster-"))
        self.conf = self.work / "conf"
        self.env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        self.env |= {"FLINK_HOME": str(self.flink), "FLINK_CONF_DIR": str(self.conf)}
        self.env |= {"FLINK_LOG_DIR": str(self.work), "FLINK_PID_DIR": str(self.work), "TMPDIR": str(self.work)}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._hosts: dict[str, subprocess.Popen[bytes]] = {}

    def open(self) -> None:
        self._link_hosts()
        self._write_files()
        self.start("jobmanager", "jobmanager", self.flink / "bin/jobmanager.sh", "start-foreground")
        self.list_agents(*AGENTS.values())
        for name in AGENTS:
            self.start_agent(name)
        self.start_bridge()
        self.wait_for_agents("a", "b")

    def close(self) -> None:
        for name in list(self.processes):
            self.kill(name)
        for holder in self._hosts.values():
            holder.communicate()
        shutil.rmtree(self.work)

    def _link_hosts(self) -> None:
        if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "cannot make a network namespace; run this test as root")
        run("sh", "-ec", "ip link set lo up; ip link add hub up type bridge; ip address add 10.77.0.1/24 dev hub")
        for name, address in HOSTS.items():
            # It holds the namespaces until its input ends.
            command = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec cat"]
            holder = self._hosts[name] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert holder.stdout and holder.stdout.readline()
            run(*f"ip link add {name[:4]}-link up master hub type veth peer name eth0 netns {holder.pid}".split())
            setup = f"ip link set lo up; ip link set eth0 up; ip address add {address}/24 dev eth0"
            run(*self.on(name), "sh", "-ec", setup)

    def _write_files(self) -> None:
        shutil.copytree(self.flink / "conf", self.conf)
        opens = re.findall(r"--add-\S+", (self.conf / "config.yaml").read_text())
        settings = {
            "jobmanager.rpc.address": HOSTS["jobmanager"],
            "rest.address": HOSTS["jobmanager"],
            "jobmanager.memory.process.size": "1g",
            "taskmanager.memory.process.size": "1728m",
            "taskmanager.numberOfTaskSlots": 2,
            "env.java.opts.all": " ".join([*opens, SMALL_JVM]),
            "env.java.default-opts.taskmanager": "-XX:-UseG1GC",
            "io.tmp.dirs": self.work,
            "web.tmpdir": self.work,
            "web.refresh-interval": 200,
            "metrics.fetcher.update-interval": 500,
            "heartbeat.interval": "1s",
            "slot.idle.timeout": "1s",
            "cluster.registration.error-delay": "1s",
        }
        (self.conf / "config.yaml").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
        (self.work / "token").touch(0o600)
        (self.work / "token").write_text(TOKEN)
        (self.work / "find-gpus").touch(0o700)
        (self.work / "find-gpus").write_text("#!/bin/sh\necho 5\n")
        self.certificate = self.work / "b.pem"
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=b -addext"
        files: list[Word] = ["-keyout", self.work / "b.key", "-out", self.certificate]
        subprocess.run([*request.split(), f"subjectAltName=IP:{HOSTS['b']}", *files], check=True, capture_output=True)

    def jar(self) -> str:
        return run("env", f"FLINK_HOME={self.flink}", PROJECT / "flink/build").strip()

    def on(self, host: str) -> list[str]:
        """What to put before a command to run it on this host."""
        return ["nsenter", f"--target={self._hosts[host].pid}", "--net", "--mount"]

    def start(self, name: str, host: str, *command: Word) -> None:
        with self.log(name).open("ab") as log:
            self.processes[name] = subprocess.Popen([*self.on(host), *command], env=self.env, stdout=log, stderr=log)

    def log(self, name: str) -> Path:
        return self.work / f"{name}.out"

    def kill(self, name: str, how: signal.Signals = signal.SIGKILL) -> None:
        self.processes[name].send_signal(how)
        self.processes[name].wait(PATIENCE)
        del self.processes[name]

    def start_agent(self, name: str) -> None:
        settings = {
            "taskmanager.resource-id": name,
            "taskmanager.host": HOSTS[name],
            "taskmanager.bind-host": HOSTS[name],
            "taskmanager.cpu.cores": 4,
            "taskmanager.memory.task.heap.size": "1g",
            "taskmanager.memory.task.off-heap.size": "256m",
            "taskmanager.memory.managed.size": "512m",
            "penstock.http.address": f"{HOSTS[name]}:8090",
            "penstock.http.token-file": self.work / "token",
            "penstock.state-dir": self.work / f"state-{name}",
            "penstock.gpu.lock-dir": self.work / "gpu-locks",
            "io.tmp.dirs": self.work / f"tmp-{name}",
        }
        if name == "a":
            settings["external-resources"] = "gpu"
            settings["external-resource.gpu.amount"] = 1
            settings["external-resource.gpu.param.discovery-script.path"] = self.work / "find-gpus"
        else:
            settings["penstock.http.tls.certificate"] = self.certificate
            settings["penstock.http.tls.key"] = self.work / "b.key"
        self.start(name, name, PENSTOCK_BIN, "agent", *(f"-D{key}={value}" for key, value in settings.items()))

    def start_bridge(self, name: str = "bridge", *agents: str) -> None:
        """It serves the agents named, or else those of the agents file."""
        listed: list[Word] = ["--agent", *agents] if agents else ["--agents-file", self.work / "agents"]
        access: list[Word] = ["--token-file", self.work / "token", "--ca-file", self.certificate]
        options = ["--timeout", "6s", f"-Dtaskmanager.host={HOSTS['bridge']}"]
        self.start(name, "bridge", PROJECT / "flink/bridge", "--config", self.conf, *listed, *access, *options)

    def list_agents(self, *lines: str) -> None:
        (self.work / "agents").write_text("".join(f"{line}\n" for line in ["# The agents", *lines]))

    def workers(self) -> dict[str, Any]:
        """The agents as Flink shows them, by name. One that is still listed under an old id has a longer name."""
        found: dict[str, Any] = {}
        for worker in self.rest("/taskmanagers")["taskmanagers"]:
            if "penstock" in worker["totalResource"]["extendedResources"]:
                name = worker["id"].split("-")[0]
                found[worker["id"] if name in found else name] = worker
        return found

    def wait_for_agents(self, *names: str) -> None:
        wait_for(f"agents {names}", lambda: sorted(self.workers()) == sorted(names))

    def rest(self, path: str, body: object = None, method: str | None = None) -> Any:
        return self._http(REST + path, body, method, {})

    def agent(self, name: str, path: str, body: object = None, method: str | None = None) -> Any:
        return self._http(f"{AGENTS[name]}/v1/{path}", body, method, {"Authorization": f"Bearer {TOKEN}"})

    def _http(self, url: str, body: object, method: str | None, headers: dict[str, str]) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(url, data, headers | {"Content-Type": "application/json"}, method=method)
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.certificate))
        with urllib.request.build_opener(urllib.request.ProxyHandler({}), tls).open(request, timeout=30) as reply:
            return json.loads(reply.read() or "null")

    def client(self, *command: Word, cwd: Path | None = None) -> "subprocess.Popen[str]":
        """Starts a user's command, with its standard error joined to its output."""
        return subprocess.Popen(
            command, env=self.env, cwd=cwd, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
