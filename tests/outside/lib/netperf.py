"""Runs `penstock netperf` and its Flink twin, and reads their JSON lines."""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

PROJECT = Path(__file__).resolve().parents[3]
PENSTOCK_BIN = os.environ.get("PENSTOCK_BIN", str(PROJECT / "target/debug/penstock"))
PENSTOCK = (PENSTOCK_BIN, "netperf")
FLINK = (str(PROJECT / "flink/peer/run"),)


class Run:
    """One process, which its own --timeout keeps from hanging a test. It is killed at the end of a `with`."""

    def __init__(self, program: Sequence[str], mode: str, *flags: str) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in __exit__)
        command = [*program, mode, *" ".join(flags).split()]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, at: TracebackType | None) -> None:
        with self._log, self._process:
            self._process.kill()

    def port(self) -> int:
        """Waits until a producer listens."""
        line = self._next_line()
        assert line["status"] == "listening", f"{line}\n{self._stderr()}"
        return int(line["port"])

    def is_running(self) -> bool:
        return self._process.poll() is None

    def exit_code(self) -> int:
        return self._process.wait()

    def result(self, exit_code: int = 0) -> dict[str, Any]:
        """Ends standard input, waits for the exit, and returns the last line."""
        assert self._process.stdin
        self._process.stdin.close()
        line = self._next_line()
        assert self._process.wait() == exit_code, f"{self._process.args!r}: {line}\n{self._stderr()}"
        assert line["status"] == ("error" if exit_code else "done"), line
        return line

    def _next_line(self) -> dict[str, Any]:
        assert self._process.stdout
        text = self._process.stdout.readline()
        assert text, f"{self._process.args!r} ended without a word:\n{self._stderr()}"
        line: dict[str, Any] = json.loads(text)
        return line

    def _stderr(self) -> str:
        return os.pread(self._log.fileno(), 8000, 0).decode(errors="replace")
