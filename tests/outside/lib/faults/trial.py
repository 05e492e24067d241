"""Runs the schedule of one seed and prints what came of it as JSON. It is process 1 of its own namespaces."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import AbstractContextManager
from itertools import chain
from pathlib import Path
from typing import Any

from lib.agents import Agent, wait_for, wait_for_none
from lib.faults import job
from lib.faults.inject import inject
from lib.faults.schedule import Fault, Schedule
from lib.faults.site import Site

# Once the last fault is over, a run ends within this time, and all is free within the next.
END_SECONDS = 60
FREE_SECONDS = 30
# A blocking result outlives its slot, and is kept for two minutes after its driver was last heard from.
BATCH_FREE_SECONDS = 120 + FREE_SECONDS


class Trial:
    def __init__(self, schedule: Schedule, directory: Path, cgroups: list[Path]) -> None:
        self.schedule, self.cgroups, self.site = schedule, cgroups, Site(directory)
        self.lasting: dict[Fault, AbstractContextManager[bool]] = {}
        self.struck: list[str] = []
        self.failures: list[str] = []
        (directory / "job.yaml").write_text(job.text(schedule.job))

    def run(self) -> dict[str, Any]:
        site = self.site
        idle = self.census()
        assert idle["locks"], "the agents' own locks are not seen, so no stray one would be"
        site.start_driver(site.agents)
        wait_for(
            "the job to start",
            lambda: site.driver.poll() is not None or any(agent.get("/v1/tasks") for agent in site.agents),
        )
        assert site.driver.poll() is None, f"the job did not start: {self.driver_log()}"
        self.play()
        healed = time.monotonic()
        if not self.wait_for_driver():
            job.check(site.output, complete=False)
            if self.schedule.job == "batch":
                # It has no checkpoints, so it starts anew.
                for sink in site.output.iterdir():
                    shutil.rmtree(sink)
            site.start_driver(self.answering())
            assert self.wait_for_driver(), f"the job failed with no fault left: {self.failures[-1]}"
        seconds = time.monotonic() - healed
        job.check(site.output, complete=True)

        committed = self.committed()
        for fault in self.lasting.values():
            fault.__exit__(None, None, None)
        patience = BATCH_FREE_SECONDS if self.schedule.job == "batch" else FREE_SECONDS
        wait_for_none(lambda: self.leftovers(idle), patience)
        assert self.committed() == committed, "the output changed after the job had finished"
        for agent in site.agents:
            agent.stop()
            assert agent.process.returncode == 0, f"{agent.name} exited with {agent.process.returncode}"
        for log in site.directory.glob("*.log"):
            assert b"panicked" not in log.read_bytes(), f"{log.name} shows a panic"

        summaries = [json.loads(path.read_text()) for path in site.directory.glob("summary*") if path.stat().st_size]
        return {
            "struck": self.struck,
            "failures": self.failures,
            "restarts": sum(summary["restarts"] for summary in summaries),
            "spilled": any(summary["stages"]["count"]["spilled_bytes"] for summary in summaries),
            "seconds_to_end": round(seconds, 1),
        }

    def play(self) -> None:
        began = time.monotonic()
        moments = [(at, fault) for fault in self.schedule.faults for at in (fault.start, fault.end)]
        for at, fault in sorted(moments, key=lambda moment: moment[0]):
            if at == float("inf"):
                break
            time.sleep(max(0, began + at - time.monotonic()))
            if fault in self.lasting:
                self.lasting.pop(fault).__exit__(None, None, None)
            elif at == fault.start and self.site.driver.poll() is None:
                self.lasting[fault] = inject(self.site, fault)
                if self.lasting[fault].__enter__():
                    self.struck.append(fault.kind)

    def answering(self) -> list[Agent]:
        abandoned = [fault.agent for fault in self.lasting]
        return [agent for index, agent in enumerate(self.site.agents) if index not in abandoned]

    def driver_log(self) -> str:
        return (self.site.directory / f"driver{self.site.runs}.log").read_text(errors="replace")

    def wait_for_driver(self) -> bool:
        """Whether it finished the job. If not, it was killed or has said why."""
        try:
            code = self.site.driver.wait(END_SECONDS)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"the driver hangs: {self.driver_log()[-500:]}") from None
        if code not in (0, -9):
            errors = [line for line in self.driver_log().splitlines() if line.startswith("error: ")]
            assert code == 1 and errors, f"the driver exited with {code}: {self.driver_log()[-500:]}"
            self.failures.append(errors[-1])
        return code == 0

    def committed(self) -> dict[Path, tuple[int, int]]:
        return {part: (part.stat().st_ino, part.stat().st_size) for part in self.site.output.glob("*/part-*")}

    def census(self) -> dict[str, object]:
        """What a job adds to for a while."""
        # The kernel lists some locks of other namespaces too, so only those on this trial's files count.
        locked = Path("/proc/locks").read_text()
        files = (Path(parent, name) for parent, *names in os.walk(self.site.directory) for name in chain(*names))
        return {
            "processes": sorted(self.site.processes().values()),
            "locks": sum(is_listed(path, locked) for path in files),
            "cgroups": [path.name for cgroup in self.cgroups for path in cgroup.glob("penstock-*")],
            "uncommitted files": [path.name for path in self.site.output.glob("*/.*")],
        }

    def leftovers(self, idle: dict[str, object]) -> list[str]:
        found = [f"{what}: {now}, not {idle[what]}" for what, now in self.census().items() if now != idle[what]]
        # The checkpoint that is kept, and the newest, which may be an unfinished one.
        if len(checkpoints := [path.name for path in self.site.checkpoints.glob("job/chk-*")]) > 2:
            found.append(f"checkpoints: {checkpoints}")
        for agent in self.site.agents:
            assert agent.process.poll() is None, f"{agent.name} ended: {agent.log()[-500:]}"
            found += agent.holdings()
        return found


def is_listed(path: Path, locks: str) -> bool:
    try:
        found = path.stat()
    except FileNotFoundError:
        return False
    return f" {os.major(found.st_dev):02x}:{os.minor(found.st_dev):02x}:{found.st_ino} " in locks


def main() -> None:
    assert os.getpid() == 1, "a trial mounts disks and changes the network, so it needs namespaces of its own"
    seed, directory, *cgroups = sys.argv[1:]
    for cgroup in cgroups:
        Path(cgroup, "cgroup.procs").write_text("0")
    print(json.dumps(Trial(Schedule.of(int(seed)), Path(directory), [Path(path) for path in cgroups]).run()))


if __name__ == "__main__":
    main()
