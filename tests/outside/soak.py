#!/usr/bin/env python3
"""Starts, finishes, cancels and kills jobs on two agents beside one long job, with scrapes throughout.

After each round of jobs it prints what the agents use, as JSON. It fails if that has grown, or any output is wrong.
"""

import argparse
import contextlib
import json
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from lib import agents
from lib.agents import Agent, wait_for, wait_for_none

AGENT_SETTINGS = {"taskmanager.memory.process.size": "2g", "taskmanager.cpu.cores": 8}
DRIVER_SETTINGS = {"taskmanager.load-balance.mode": "SLOTS"}
RECORDS = 2000
# By how much the last third of the rounds may lie above the middle third. The first is for warming up.
GROWTH_MAX = {"resident": 4 << 20, "descriptors": 2, "threads": 2, "series": 0}

LONG_JOB = """
name: long
checkpoint: {interval: 2s, dir: long-state}
groups: {own: {cpu: 0.5, heap: 32m}}
stages:
  - {name: numbers, op: generate, rate: 200, parallelism: 2, group: own}
  - {name: out, op: write, path: long-output, from: numbers, by: hash}
"""
# Each has names of its own, so that a metric series that outlives it adds to the count.
SHORT_JOB = """
name: short-{number}
{mode}
groups: {{own: {{cpu: 0.5, heap: 32m, managed: 2m}}}}
stages:
  - {{name: numbers-{number}, op: generate, {source}, size: 1000, parallelism: 2, group: own}}
  - {{name: child, op: exec, command: [cat], from: numbers-{number}, by: rebalance}}
  - {{name: state, op: {state}, from: child, by: hash}}
  - {{name: out, op: write, path: short/output, from: state}}
"""
CHECKPOINTED = "checkpoint: {interval: 200ms, dir: short/state, unaligned: true}"
# A job's mode, its stateful stage, and the signal that ends it.
ROUND = [
    ("", "count", None),
    ("mode: batch", "sort", None),
    (CHECKPOINTED, "count", None),
    (CHECKPOINTED, "count", signal.SIGINT),
    ("mode: batch", "sort", signal.SIGTERM),
    ("", "sort", signal.SIGKILL),
]


class Soak(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="penstock-soak-")))
        self.agents: list[Agent] = []
        self.jobs = self.scrapes = 0

    def start_job(self, name: str, text: str, *flags: str) -> "subprocess.Popen[bytes]":
        (self.directory / f"{name}.yaml").write_text(text)
        (self.directory / f"{name}.log").write_text("")
        where = [*agents.agent_flags(self.agents), *agents.defines(DRIVER_SETTINGS)]
        return agents.start(self.directory, f"{name}.log", ["run", f"{name}.yaml", *where, *flags])

    def scrape(self) -> list[int]:
        self.scrapes += len(self.agents)
        return [agent.series() for agent in self.agents]

    def tasks(self) -> int:
        return sum(len(agent.get("/v1/tasks")) for agent in self.agents)

    def keys(self, output: str) -> Counter[str]:
        parts = (self.directory / output).glob("part-*")
        return Counter(line.split()[0] for part in parts for line in part.read_text().splitlines())

    def run_short_job(self, mode: str, state: str, ending: signal.Signals | None) -> None:
        self.jobs += 1
        before = self.tasks()
        source = "rate: 1000" if ending else f"count: {RECORDS}"
        text = SHORT_JOB.format(number=self.jobs, mode=mode, state=state, source=source)
        lease = ["-Dpenstock.driver.lease=3s"] if ending == signal.SIGKILL else []
        with self.start_job("short", text, *lease) as driver:
            try:
                if ending:
                    wait_for("the job to start", lambda: self.tasks() > before)
                    time.sleep(0.1 * (self.jobs % 7))
                self.scrape()
                if ending:
                    driver.send_signal(ending)
                code = driver.wait(120)
            finally:
                driver.kill()
        log = (self.directory / "short.log").read_text()
        assert code in ((-ending, 128 + ending) if ending else (0,)), f"job {self.jobs} exited with {code}: {log}"
        if not ending:
            expected = Counter(f"{series}-{number}" for series in range(2) for number in range(RECORDS))
            assert self.keys("short/output") == expected, f"job {self.jobs} has wrong output"
        wait_for("its tasks to go", lambda: self.tasks() == before)
        shutil.rmtree(self.directory / "short", ignore_errors=True)

    def sample(self) -> list[dict[str, int]]:
        usages = [agent.usage() for agent in self.agents]
        return [
            {"resident": usage.resident, "descriptors": usage.descriptors, "threads": usage.threads, "series": series}
            for usage, series in zip(usages, self.scrape(), strict=True)
        ]

    def run(self, seconds: float) -> dict[str, object]:
        for name in ("first", "second"):
            self.agents.append(Agent(self.directory, name, AGENT_SETTINGS))
            self.callback(self.agents[-1].stop)
        long = self.enter_context(self.start_job("long", LONG_JOB, "--summary=long.json"))
        self.callback(long.terminate)
        wait_for("the long job's first output", lambda: self.keys("long-output"))

        began = time.monotonic()
        samples: list[list[dict[str, int]]] = []
        while time.monotonic() - began < seconds or len(samples) < 6:
            for job in ROUND:
                self.run_short_job(*job)
            samples.append(self.sample())
            print(json.dumps({"seconds": round(time.monotonic() - began), "agents": samples[-1]}), flush=True)
            assert long.poll() is None, (self.directory / "long.log").read_text()

        long.terminate()
        long.wait(60)
        wait_for_none(lambda: [held for agent in self.agents for held in agent.holdings()], 30)
        found = self.keys("long-output")
        lengths = Counter(key.partition("-")[0] for key in found)
        assert found == Counter(f"{series}-{n}" for series, length in lengths.items() for n in range(length)), (
            "the long job lost or repeated records"
        )
        summary = json.loads((self.directory / "long.json").read_text())
        assert summary["restarts"] == 0, (self.directory / "long.log").read_text()
        return {
            "jobs": self.jobs,
            "scrapes": self.scrapes,
            "long_job": {"records": found.total(), "checkpoints": len(summary["checkpoints"])},
            "middle_and_last_third": check_flat(samples),
        }


def check_flat(samples: list[list[dict[str, int]]]) -> dict[str, list[int]]:
    third, medians = len(samples) // 3, {}
    for what, growth_max in GROWTH_MAX.items():
        values = [max(agent[what] for agent in sample) for sample in samples]
        middle, last = statistics.median_high(values[-2 * third : -third]), statistics.median_low(values[-third:])
        assert last - middle <= growth_max, f"{what} grew from {middle} to {last}"
        medians[what] = [middle, last]
    return medians


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="at least six rounds are run")
    minutes = parser.parse_args().minutes
    with Soak() as soak:
        print(json.dumps(soak.run(60 * minutes)))
