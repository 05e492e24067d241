"""Three hosts on a bridge, their disks, their agents and a driver. It is made inside a trial's own namespaces."""

import contextlib
import os
import subprocess
from pathlib import Path

from lib import agents
from lib.faults.schedule import AGENTS, LEASE_SECONDS

# A range reserved for documentation, in namespaces with no way out.
DRIVER_ADDRESS = "192.0.2.254"
DISK_BYTES = 256 << 20
AGENT_SETTINGS = {
    "taskmanager.memory.process.size": "2g",
    "taskmanager.cpu.cores": 4,
    "taskmanager.network.netty.client.connectTimeoutSec": 5,
    "taskmanager.network.netty.client.tcp.keepIdleSec": 2,
    "taskmanager.network.netty.client.tcp.keepIntervalSec": 1,
    "taskmanager.network.netty.client.tcp.keepCount": 3,
    "external-resources": "gpu",
    "external-resource.gpu.amount": 1,
    "penstock.gpu.mode": "pool",
}
DRIVER_SETTINGS = {
    "penstock.driver.lease": f"{LEASE_SECONDS}s",
    "penstock.restart.attempts": 10,
    "penstock.restart.backoff": "200ms",
    "penstock.restart.backoff-max": "1s",
    "taskmanager.load-balance.mode": "SLOTS",
}


def run(*command: object, script: str = "") -> None:
    subprocess.run([str(word) for word in command], input=script, text=True, check=True)


class Host:
    """A network namespace, which lasts as long as the process that holds it."""

    def __init__(self, index: int) -> None:
        self.address, self.port = f"192.0.2.{index + 1}", f"port{index}"
        self.holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
        namespace = f"/proc/{self.holder.pid}/ns/net"
        agents.wait_for("a namespace", lambda: os.readlink(namespace) != os.readlink("/proc/self/ns/net"))
        self.enter = ["nsenter", f"--net={namespace}"]
        run("ip", "link", "add", self.port, "type", "veth", "peer", "name", "wire", "netns", self.holder.pid)
        run("ip", "link", "set", self.port, "master", "hub", "up")
        inside = f"address add {self.address}/24 dev wire\nlink set dev wire up\nlink set dev lo up\n"
        run(*self.enter, "ip", "-batch", "-", script=inside)


class Site:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        # Without an address of its own a bridge takes a port's, which changes when the port is moved.
        hub = f"link add hub address 02:00:00:00:00:fe type bridge\naddress add {DRIVER_ADDRESS}/24 dev hub\n"
        run("ip", "-batch", "-", script=hub + "link set dev hub up\nlink set dev lo up\n")
        self.hosts = [Host(index) for index in range(AGENTS)]
        self.checkpoints, self.output = self._disk("checkpoints"), self._disk("output")
        self.agents = [self._agent(index, host) for index, host in enumerate(self.hosts)]
        self.driver: subprocess.Popen[bytes]
        self.runs = 0

    def _disk(self, name: str) -> Path:
        path = self.directory / name
        path.mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", name, path)
        return path

    def _agent(self, index: int, host: Host) -> agents.Agent:
        self._disk(f"agent{index}-scratch")
        card = self.directory / f"card{index}"
        card.write_text(f"#!/bin/sh\necho {index}\n")
        card.chmod(0o755)
        own = {
            "taskmanager.host": host.address,
            "taskmanager.data.port": 6121,
            "penstock.http.address": f"{host.address}:8090",
            "external-resource.gpu.param.discovery-script.path": card,
        }
        return agents.Agent(self.directory, f"agent{index}", {**AGENT_SETTINGS, **own}, host.enter)

    def start_driver(self, on: list[agents.Agent]) -> None:
        self.runs += 1
        flags = [f"--summary=summary{self.runs}.json", *agents.agent_flags(on), *agents.defines(DRIVER_SETTINGS)]
        self.driver = agents.start(self.directory, f"driver{self.runs}.log", ["run", "job.yaml", *flags])

    def processes(self) -> dict[int, str]:
        """The names of all that live in this trial."""
        found = {}
        for path in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                name, _, rest = (path / "stat").read_text().partition("(")[2].rpartition(") ")
                state, parent = rest.split()[:2]
                # Orphans fall to this process, which does not wait for them as an init would.
                if (state, int(parent)) != ("Z", os.getpid()):
                    found[int(path.name)] = name
        return found
