"""Runs a trial in its own network, mount and process namespaces and cgroup, so that nothing of it outlives it."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from lib.agents import wait_for

UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
# Above the sum of a trial's own limits.
TRIAL_SECONDS_MAX = 600


def own_cgroups() -> list[Path]:
    """Under cgroups v2 agents that share a cgroup make none, so there is nothing to watch."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    return [
        Path(f"/sys/fs/cgroup/{names}{path}") for _, names, path in lines if {"cpu", "memory"} & {*names.split(",")}
    ]


def remove_cgroup(path: Path) -> None:
    for directory, _, _ in os.walk(path, topdown=False):
        wait_for("the trial's processes to end", lambda: not Path(directory, "cgroup.procs").read_text())  # noqa: B023
        os.rmdir(directory)


def run_trial(seed: int) -> dict[str, Any]:
    """The result has `error` if the trial failed, and then its logs are kept."""
    directory = Path(tempfile.mkdtemp(prefix=f"penstock-faults-{seed}-"))
    cgroups = [parent / directory.name for parent in own_cgroups()]
    for cgroup in cgroups:
        cgroup.mkdir()
    try:
        command = [*UNSHARE, sys.executable, "-B", "-m", "lib.faults.trial", str(seed), directory, *cgroups]
        outside = Path(__file__).resolve().parents[2]
        ended = subprocess.run(
            list(map(str, command)), cwd=outside, capture_output=True, text=True, timeout=TRIAL_SECONDS_MAX, check=False
        )
    finally:
        for cgroup in cgroups:
            remove_cgroup(cgroup)
    if ended.returncode:
        (directory / "trial.txt").write_text(ended.stderr)
        return {"seed": seed, "error": ended.stderr.rpartition("Error: ")[2].strip(), "logs": str(directory)}
    shutil.rmtree(directory)
    return {"seed": seed, **json.loads(ended.stdout)}
