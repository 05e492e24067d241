"""Each fault, as a context in which it lasts. It gives whether it found something to strike."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from lib.agents import Agent, wait_for
from lib.faults import job
from lib.faults.schedule import AGENTS, Fault
from lib.faults.site import DISK_BYTES, DRIVER_ADDRESS, Host, Site, run


def inject(site: Site, fault: Fault) -> AbstractContextManager[bool]:
    agent, host = site.agents[fault.agent], site.hosts[fault.agent]
    spare_descriptors = round(4 * (1 - fault.severity))
    disks = {"scratch": agent.scratch, "checkpoints": site.checkpoints, "output": site.output}
    match fault.kind:
        case "kill-agent":
            return killed_agent(agent)
        case "stop-agent" | "abandon-agent":
            return signalled(agent.process.pid, signal.SIGSTOP)
        case "agent-descriptors":
            return few_descriptors(agent.process.pid, spare_descriptors)
        case "kill-driver":
            return signalled(site.driver.pid, signal.SIGKILL)
        case "stop-driver":
            return signalled(site.driver.pid, signal.SIGSTOP)
        case "driver-descriptors":
            return few_descriptors(site.driver.pid, spare_descriptors)
        case "kill-child":
            return signalled(find_child(site), signal.SIGKILL)
        case "stop-child":
            return signalled(find_child(site), signal.SIGSTOP)
        case "lose-packets":
            return dropped(host, f"numgen random mod 100 < {5 + round(45 * fault.severity)}")
        case "delay-packets":
            return delayed(site, host, 20 + round(400 * fault.severity))
        case "cut-off-agent":
            return dropped(host, "")
        case "cut-from-driver":
            return dropped(host, f"ip PEER {DRIVER_ADDRESS}")
        case "cut-from-peer":
            return dropped(host, f"ip PEER {site.hosts[(fault.agent + 1) % AGENTS].address}")
    state, _, disk = fault.kind.rpartition("-")
    return {"full": full, "read-only": read_only}[state](disks[disk])


def find_child(site: Site) -> int | None:
    """A child ends at each checkpoint, so there may be none for a moment."""
    for _ in range(100):
        for pid, name in site.processes().items():
            if name == job.CHILD:
                return pid
        time.sleep(0.05)
    return None


def send(pid: int | None, number: signal.Signals) -> bool:
    with contextlib.suppress(ProcessLookupError):
        if pid is not None:
            os.kill(pid, number)
            return True
    return False


@contextmanager
def signalled(pid: int | None, number: signal.Signals) -> Iterator[bool]:
    yield send(pid, number)
    send(pid, signal.SIGCONT)


@contextmanager
def killed_agent(agent: Agent) -> Iterator[bool]:
    agent.kill()
    yield True
    agent.start()


@contextmanager
def few_descriptors(pid: int, spare: int) -> Iterator[bool]:
    try:
        before = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (len(os.listdir(f"/proc/{pid}/fd")) + spare, before[1]))
    except (ProcessLookupError, FileNotFoundError):
        yield False
        return
    yield True
    with contextlib.suppress(ProcessLookupError):
        resource.prlimit(pid, resource.RLIMIT_NOFILE, before)


@contextmanager
def dropped(host: Host, match: str) -> Iterator[bool]:
    """Drops on the bridge, so that neither end hears of it. PEER in `match` is the other end's address."""
    ways = [("iifname", "daddr"), ("oifname", "saddr")]
    rules = "".join(f"{side} {host.port} {match.replace('PEER', peer)} drop; " for side, peer in ways)
    hooks = ("input", "forward", "output")
    chains = "".join(f"chain on_{hook} {{ type filter hook {hook} priority 0; {rules}}}; " for hook in hooks)
    run("nft", "-f", "-", script=f"table bridge {host.port} {{ {chains}}}\n")
    yield True
    run("nft", "delete", "table", "bridge", host.port)


@contextmanager
def delayed(site: Site, host: Host, milliseconds: int) -> Iterator[bool]:
    """Leads the host's link through `wirefilter`, since not every kernel has netem."""
    near, far, bridge = (f"{host.port}{end}" for end in ("near", "far", "hub"))
    switch = site.directory / f"{host.port}-switch"
    setup = f"""link add {bridge} type bridge
        tuntap add {near} mode tap
        tuntap add {far} mode tap
        link set dev {near} master {bridge} up
        link set dev {far} master hub up
        link set dev {bridge} up
    """
    run("ip", "-batch", "-", script=setup)
    with contextlib.ExitStack() as stack:

        def start(*command: str) -> None:
            # Both end when their standard input does.
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)

        start("vde_switch", "--hub", "--tap", near, "--sock", str(switch))
        wait_for("the switch", (switch / "ctl").exists)
        start("wirefilter", "-v", f"{switch}:tap://{far}", "-d", f"{milliseconds}+{milliseconds // 4}")
        wait_for("the filter", lambda: b"LOWER_UP" in subprocess.check_output(["ip", "link", "show", far]))
        run("ip", "link", "set", host.port, "master", bridge)
        yield True
        run("ip", "link", "set", host.port, "master", "hub")
    run("ip", "-batch", "-", script="".join(f"link delete {name}\n" for name in (near, far, bridge)))
    shutil.rmtree(switch)


@contextmanager
def full(disk: Path) -> Iterator[bool]:
    def shrink() -> bool:
        # This fails if more has been written since the look. A size of 0 would be no limit.
        command = ["mount", "-o", f"remount,size={max(shutil.disk_usage(disk).used, 1)}", str(disk)]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    wait_for("the disk to shrink", shrink)
    yield True
    run("mount", "-o", f"remount,size={DISK_BYTES}", disk)


@contextmanager
def read_only(disk: Path) -> Iterator[bool]:
    """A disk with open files cannot be remounted, so it is covered: only files that are open stay writable."""
    run("mount", "--bind", "-o", "ro", disk, disk)
    yield True
    run("umount", "--lazy", disk)
