"""What all benchmarks share: options, result rows, and running and measuring processes."""

import argparse
import contextlib
import dataclasses
import json
import os
import re
import select
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, ClassVar, TypeVar

T = TypeVar("T")
Command = Sequence[str | Path]
Settings = Mapping[str, object]

BENCHES = Path(__file__).resolve().parents[1]
PROJECT = BENCHES.parent
CORES = len(os.sched_getaffinity(0))
MIB = 1 << 20


@dataclass(frozen=True)
class Options:
    """The command line. `compare.py --help` explains each field."""

    penstock: Path
    out: Path
    no_flink: bool
    seconds: int
    flink_warmup: int
    job_seconds: int
    text: Path | None
    text_mib: int
    sort_mib: int
    keys: int
    only: str

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Options":
        values = {member.name: getattr(arguments, member.name) for member in dataclasses.fields(cls)}
        values |= {name: value.resolve() for name, value in values.items() if isinstance(value, Path)}
        values["out"].mkdir(parents=True, exist_ok=True)
        return cls(**values)

    def wants(self, variant: str) -> bool:
        return re.search(self.only, variant) is not None

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A directory on the same disk for every contestant."""
        with tempfile.TemporaryDirectory(dir=self.out) as directory:
            yield Path(directory)


@dataclass(frozen=True)
class Row:
    """One figure of Penstock's, and what it is held against."""

    name: str
    unit: str
    penstock: float
    against: str = ""
    other: float | None = None
    lower_is_better: bool = False
    # The least that `better_by` should be.
    goal: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    HEADING: ClassVar[str] = "| Measure | Penstock | Against | Better by | Goal |\n|---|---|---|---|---|"

    @property
    def better_by(self) -> float | None:
        if not self.other or not self.penstock:
            return None
        return self.other / self.penstock if self.lower_is_better else self.penstock / self.other

    def to_json(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self), "better_by": self.better_by}

    def __str__(self) -> str:
        ratio, cells = self.better_by, [self.name, self._amount(self.penstock), "", "", ""]
        if self.other is not None:
            cells[2] = f"{self.against}: {self._amount(self.other)}"
        if ratio is not None:
            cells[3] = f"{ratio:.2f}"
        if ratio is not None and self.goal is not None:
            cells[4] = f"{self.goal:g}: {'met' if ratio >= self.goal else 'SHORT'}"
        return f"| {' | '.join(cells)} |"

    def _amount(self, value: float) -> str:
        return (f"{value:,.0f} " if value >= 100 else f"{value:.3g} ") + self.unit


@dataclass(frozen=True)
class Usage:
    """What a process has cost."""

    seconds: float
    cpu_seconds: float
    peak_rss_mib: float


def definitions(settings: Settings) -> list[str]:
    return [f"-D{key}={value}" for key, value in settings.items()]


@contextlib.contextmanager
def started(
    command: Command, *, stdout: IO[bytes] | None = None, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Starts a process that ends with the block. If the block fails, the error gets the end of the process's log."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PENSTOCK_")}
    with tempfile.TemporaryFile() as log:
        environment = inherited | dict(env or {})
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout or log, stderr=log, env=environment)
        try:
            yield process
        except Exception as error:
            tail = os.pread(log.fileno(), 3000, max(0, os.fstat(log.fileno()).st_size - 3000))
            error.add_note(f"{' '.join(map(str, command))} wrote:\n{tail.decode(errors='replace')}")
            raise
        finally:
            process.kill()
            process.wait()


def run(command: Command, *, stdout: IO[bytes] | None = None, env: Mapping[str, str] | None = None) -> Usage:
    """Runs a process to its end, which must be a success within ten minutes.

    Linux starts a child's peak memory at its parent's, so this script leaves big jobs to `in_subprocess`.
    """
    began = time.perf_counter()
    with started(command, stdout=stdout, env=env) as process, open(os.pidfd_open(process.pid)) as exit_notice:
        if not select.select([exit_notice], [], [], 600)[0]:
            raise TimeoutError("not finished after ten minutes")
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"exit code {process.returncode}")
    return Usage(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def rust_baseline(options: Options, name: str) -> Path:
    """Builds a program of `baselines/`."""
    manifest, target = BENCHES / "baselines/Cargo.toml", options.out / "baselines"
    run(["cargo", "build", "--release", "--locked", "--bin", name, "--manifest-path", manifest, "--target-dir", target])
    return target / "release" / name


def run_for_output(command: Command) -> bytes:
    with tempfile.TemporaryFile() as output:
        run(command, stdout=output)
        output.seek(0)
        return output.read()


def run_for_json(command: Command) -> Any:
    return json.loads(run_for_output(command))


def in_subprocess(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def wait_for(process: subprocess.Popen[bytes], probe: Callable[[], T | None], pause: float = 0.05) -> T:
    """Polls until `probe` gives something, while `process` lives. An I/O error means not yet."""
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if value := probe():
                return value
        time.sleep(pause)
    raise RuntimeError(f"the process did not get ready (exit code: {process.returncode})")


def http_get(url: str, token: str | None = None) -> str:
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    with _DIRECT.open(request, timeout=30) as reply:
        return bytes(reply.read()).decode()


_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_ports(count: int) -> list[int]:
    """Ports for programs that cannot say which one they were given."""
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def memory_mib(pid: int, name: str) -> float:
    """A line of a live process's status, such as VmRSS or VmHWM."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
