#!/usr/bin/env python3
"""Runs five kinds of work at their usual size and at ten times that, each on a new agent. Prints JSON.

It fails if the agent's processor time or memory grows much faster than the work, or it leaves its configured memory.
"""

import argparse
import json
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from lib import agents
from lib.agents import Agent, wait_for_none

MIB = 1 << 20
MEMORY = 2048 * MIB
SETTINGS = {
    "taskmanager.memory.process.size": MEMORY,
    "taskmanager.memory.network.min": "1000m",
    "taskmanager.memory.managed.size": "128m",
    "taskmanager.cpu.cores": 100,
}
# Ten times the work may cost twice as much for each unit, since it no longer fits the caches. A square would be 100.
GROWTH_MAX = 20
# Smaller readings are mostly noise.
FLOORS = {"cpu_seconds": 0.1, "memory": 4 * MIB}


def run_job(agent: Agent, slots: int, stages: str) -> dict[str, dict[str, int]]:
    profile = f"{{cpu: 0.01, heap: {128 * MIB // slots}, managed: {128 * MIB // slots}}}"
    (agent.directory / "job.yaml").write_text(f"name: scale\ngroups: {{own: {profile}}}\nstages:{stages}\n")
    arguments = ["run", "job.yaml", "--summary=summary.json", "-Dpenstock.driver.lease=60s", f"--agent={agent.url}"]
    with agents.start(agent.directory, "driver.log", arguments) as driver:
        try:
            assert driver.wait(1200) == 0, (agent.directory / "driver.log").read_text()
        finally:
            driver.kill()
    stages_seen: dict[str, dict[str, int]] = json.loads((agent.directory / "summary.json").read_text())["stages"]
    return stages_seen


def output(agent: Agent) -> Counter[bytes]:
    return Counter(line for part in agent.directory.glob("output/part-*") for line in part.read_bytes().splitlines())


def slots(agent: Agent, count: int) -> None:
    for number in range(count):
        status, body = agent.request("PUT", f"/v1/slots/{number}", {"profile": {"cpu_cores": 0.01}, "lease": "1h"})
        assert status == 201, body
    assert len(agent.get("/v1/slots")) == count and agent.series()
    for number in range(count):
        assert agent.request("DELETE", f"/v1/slots/{number}")[0] == 204


def tasks(agent: Agent, count: int) -> None:
    """The checkpoint at the end keeps all of them alive together."""
    stages = f"""
  - {{name: numbers, op: generate, count: 1000, parallelism: {count}, group: own}}
  - {{name: out, op: discard, from: numbers}}
checkpoint: {{interval: 1h, dir: state}}"""
    assert run_job(agent, count, stages)["out"]["records_in"] == 1000 * count


def channels(agent: Agent, count: int) -> None:
    side = math.isqrt(count)
    stages = f"""
  - {{name: numbers, op: generate, count: {100 * side}, size: 100, parallelism: {side}, group: own}}
  - {{name: out, op: discard, from: numbers, by: rebalance}}"""
    assert run_job(agent, side, stages)["out"]["records_in"] == 100 * side * side


def record_bytes(agent: Agent, size: int) -> None:
    stages = f"""
  - {{name: numbers, op: generate, count: 3, size: {size}, group: own}}
  - {{name: out, op: write, path: output, from: numbers, by: hash, parallelism: 2}}"""
    run_job(agent, 2, stages)
    assert output(agent) == Counter((b"0-%d" % number).ljust(size) for number in range(3))


def input_bytes(agent: Agent, size: int) -> None:
    words = [b"word%011d" % number for number in range(MIB // 16)]
    block = b"".join(word + (b" " if index % 8 < 7 else b"\n") for index, word in enumerate(words))
    with (agent.directory / "input").open("wb") as file:
        file.writelines([block] * (size // MIB))
    stages = """
  - {name: lines, op: read, path: input, parallelism: 2, group: own}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words}
  - {name: out, op: write, path: output, from: counts}"""
    run_job(agent, 2, stages)
    assert output(agent) == Counter(b"%s\t%d" % (word, size // MIB) for word in words)


# Each kind of work, and ten times its usual size.
SIZES = {slots: 10_000, tasks: 1000, channels: 10_000, record_bytes: 64 * MIB, input_bytes: 2560 * MIB}


def measure(work: Callable[[Agent, int], None], size: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="penstock-scale-") as directory:
        agent = Agent(Path(directory), "agent", SETTINGS)
        try:
            idle, began = agent.usage(), time.monotonic()
            work(agent, size)
            seconds, used = time.monotonic() - began, agent.usage()
            wait_for_none(agent.holdings, 30)
        finally:
            agent.kill()
    assert used.resident_peak < MEMORY, f"{work.__name__} took {used.resident_peak} bytes"
    return {
        "size": size,
        "seconds": round(seconds, 2),
        "cpu_seconds": round(used.cpu_seconds - idle.cpu_seconds, 2),
        "memory": used.resident_peak - idle.resident,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[work.__name__ for work in SIZES])
    only = parser.parse_args().only
    for work, size in SIZES.items():
        if not only or work.__name__ in only:
            usual, large = measure(work, size // 10), measure(work, size)
            print(json.dumps({"work": work.__name__, "usual": usual, "tenfold": large}), flush=True)
            for cost, floor in FLOORS.items():
                assert large[cost] <= GROWTH_MAX * max(usual[cost], floor), f"{cost} grew faster than the work"


if __name__ == "__main__":
    main()
