"""A stock Flink standalone cluster on loopback, with one TaskManager of 4 GiB."""

import contextlib
import functools
import json
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .common import BENCHES, CORES, PROJECT, Options, Settings, free_ports, http_get, run, started, wait_for

LOOPBACK_KEYS = (
    "jobmanager.rpc.address jobmanager.bind-host taskmanager.host taskmanager.bind-host rest.address rest.bind-address"
)


@functools.cache
def _home() -> Path:
    return Path(subprocess.check_output([PROJECT / "flink/get-flink"], text=True).strip())


@functools.cache
def _baseline_jar(out: Path) -> Path:
    classes, jar = out / "baseline-classes", out / "baseline.jar"
    run(["javac", "-proc:none", "-cp", f"{_home()}/lib/*", "-d", classes, BENCHES / "baselines/Baseline.java"])
    run(["jar", "cfe", jar, "Baseline", "-C", classes, "."])
    return jar


class Cluster:
    def __init__(self, options: Options, stack: contextlib.ExitStack, settings: Settings) -> None:
        self._options = options
        self.directory = stack.enter_context(options.scratch())
        rpc_port, self._rest_port = free_ports(2)
        conf = shutil.copytree(_home() / "conf", self.directory / "conf")
        config = {
            **dict.fromkeys(LOOPBACK_KEYS.split(), "127.0.0.1"),
            "jobmanager.rpc.port": rpc_port,
            "rest.port": self._rest_port,
            "jobmanager.memory.process.size": "1600m",
            "taskmanager.memory.process.size": "4g",
            "taskmanager.numberOfTaskSlots": CORES,
            "parallelism.default": CORES,
            "env.java.opts.all": re.findall(r"all: (--add.*)", (conf / "config.yaml").read_text())[0],
            "io.tmp.dirs": self.directory,
            "web.tmpdir": self.directory,
            **settings,
        }
        (conf / "config.yaml").write_text("".join(f"{key}: {value}\n" for key, value in config.items()))
        self._env = {
            "FLINK_CONF_DIR": str(conf),
            "FLINK_LOG_DIR": str(self.directory),
            "FLINK_PID_DIR": str(self.directory),
        }

        def daemon(script: str) -> subprocess.Popen[bytes]:
            return stack.enter_context(started([_home() / "bin" / script, "start-foreground"], env=self._env))

        wait_for(daemon("jobmanager.sh"), lambda: self.rest("/overview"))
        began = time.perf_counter()
        self.taskmanager = daemon("taskmanager.sh")
        wait_for(self.taskmanager, lambda: self.rest("/overview")["taskmanagers"])
        self.taskmanager_start_seconds = time.perf_counter() - began

    def rest(self, path: str) -> Any:
        return json.loads(http_get(f"http://127.0.0.1:{self._rest_port}{path}"))

    def submit(self, *arguments: str | Path, detached: bool = False) -> Any:
        """Runs a job of Baseline.java, and returns the JobManager's overview of it."""
        flags = ["-d"] if detached else []
        run([_home() / "bin/flink", "run", *flags, _baseline_jar(self._options.out), *arguments], env=self._env)
        return self.rest("/jobs/overview")["jobs"][0]


@contextlib.contextmanager
def cluster(options: Options, settings: Settings | None = None) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        yield Cluster(options, stack, settings or {})
