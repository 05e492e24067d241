"""Runs Penstock's agents and jobs."""

import contextlib
import json
import secrets
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .common import BENCHES, Command, Options, Settings, Usage, definitions, http_get, run, started, wait_for

# All agents of a run share it, as those of one job must.
TOKEN = secrets.token_hex(32)


@dataclass(frozen=True)
class Agent:
    process: subprocess.Popen[bytes]
    url: str
    start_seconds: float


@contextlib.contextmanager
def agent(options: Options, settings: Settings | None = None) -> Iterator[Agent]:
    """An agent with a 4 GiB configuration, like the TaskManager's."""
    with options.scratch() as directory:
        token_file = directory / "token"
        token_file.touch(0o600)
        token_file.write_text(TOKEN)
        config = {
            "taskmanager.memory.process.size": "4g",
            "penstock.http.address": "127.0.0.1:0",
            "penstock.http.token-file": token_file,
            "penstock.state-dir": directory,
            "penstock.drain.grace-period": "0s",
            "io.tmp.dirs": directory,
            **(settings or {}),
        }
        began = time.perf_counter()
        with started([options.penstock, "agent", *definitions(config)]) as process:
            url = wait_for(process, lambda: json.loads((directory / "agent.json").read_text())["http"], pause=0.0005)
            wait_for(process, lambda: http_get(f"{url}/readyz") is not None, pause=0.0005)
            yield Agent(process, url, time.perf_counter() - began)
            process.terminate()
            process.wait(60)


def job_command(options: Options, job: str, parameters: Settings, agents: Sequence[Agent] = ()) -> list[str | Path]:
    """`penstock run` of a file in benches/jobs."""
    command: list[str | Path] = [options.penstock, "run", BENCHES / "jobs" / f"{job}.yaml"]
    command += [word for name, value in parameters.items() for word in ("-p", f"{name}={value}")]
    return command + [word for each in agents for word in ("--agent", each.url)]


def run_job(options: Options, command: Command) -> tuple[Usage, Any]:
    """Runs a job to its end, and returns the process's cost and the job's summary."""
    with options.scratch() as directory:
        summary = directory / "summary.json"
        usage = run([*command, "--summary", summary], env={"TMPDIR": str(directory), "PENSTOCK_TOKEN": TOKEN})
        return usage, json.loads(summary.read_text())
