"""Write a stage of a Penstock job in Python: the child's end of `op: exec` with `protocol: framed`.

import penstock

with penstock.Stage() as stage:
    model = load_model()  # once, however many checkpoints are taken
    for record in stage.records():
        stage.emit(model(record))
"""

from __future__ import annotations

import os
import struct
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import TracebackType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Self

__all__ = ["ProtocolError", "Slot", "Stage"]

_START, _RECORD, _BARRIER, _STATE = 1, 2, 3, 4
_VERSION = b"\x01"
_HEADER = struct.Struct(">BI")
_BUFFER_BYTES = 1 << 16


class ProtocolError(Exception):
    """The program was not started by a framed `exec` stage, or its agent has gone."""


@dataclass(frozen=True)
class Slot:
    """The program's place in its job, and the resources that it has."""

    subtask: int
    parallelism: int
    gpus: tuple[str, ...]
    """The entries of CUDA_VISIBLE_DEVICES. To CUDA they are devices 0, 1 and so on."""
    managed_memory: int
    """The bytes of this program's share of managed memory."""

    @classmethod
    def from_environment(cls) -> Slot:
        """Works under `protocol: lines` and `penstock exec` too."""
        return cls(
            subtask=int(os.environ.get("PENSTOCK_SUBTASK", "0")),
            parallelism=int(os.environ.get("PENSTOCK_PARALLELISM", "1")),
            gpus=tuple(filter(None, os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))),
            managed_memory=int(os.environ.get("PENSTOCK_MANAGED_MEMORY", "0")),
        )


class Stage:
    """The connection to the task. Make one, in a `with` statement, before anything is printed.

    It takes over standard input and output. From then on, whatever is printed goes to standard error,
    which the agent logs. Use it from one thread.
    """

    def __init__(self) -> None:
        if os.environ.get("PENSTOCK_PROTOCOL") != "framed":
            raise ProtocolError("this program is to be run by a stage with `op: exec` and `protocol: framed`")
        self.slot = Slot.from_environment()
        self.restored: list[bytes] = []
        """The states to start from: none at first, then one; at another parallelism, none or several."""

        self._is_source = os.environ.get("PENSTOCK_ROLE") == "source"
        self._input = os.dup(0)
        self._output = os.fdopen(os.dup(1), "wb", _BUFFER_BYTES)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)
        sys.stdout.flush()
        sys.stdout = sys.stderr
        self._unread = bytearray()

        kind, body = self._wait_for_frame() or (None, b"")
        while kind == _STATE:
            self.restored.append(body)
            kind, body = self._wait_for_frame() or (None, b"")
        if (kind, body) != (_START, _VERSION):
            raise ProtocolError("the agent speaks another version of the framed protocol; upgrade this module")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._output.flush()

    def records(self, at_barrier: Callable[[], None] | None = None) -> Iterator[bytes]:
        """Yields the input's records until it ends. See `batches` for `at_barrier`."""
        for batch in self.batches(1024, at_barrier):
            yield from batch

    def batches(self, size: int, at_barrier: Callable[[], None] | None = None) -> Iterator[list[bytes]]:
        """Yields up to `size` records at a time: those that have arrived, without waiting for more.

        Asking for the next batch says that the last one has been dealt with. A program that keeps
        anything back passes `at_barrier`, which is called before a checkpoint, and must `emit` or
        `save` all that it holds.
        """
        batch: list[bytes] = []
        while frame := self._wait_for_frame():
            while frame and frame[0] == _RECORD:
                batch.append(frame[1])
                frame = self._take_frame() if len(batch) < size else None
            if batch:
                yield batch
                batch = []
            if frame and frame[0] == _BARRIER:
                if at_barrier:
                    at_barrier()
                self._send(_BARRIER, b"")
                self._output.flush()

    def emit(self, record: bytes | str) -> None:
        """Passes a record on; text as UTF-8. It blocks under back pressure."""
        self._send(_RECORD, record.encode() if isinstance(record, str) else record)

    def save(self, state: bytes) -> None:
        """Sets the state that checkpoints keep, and that `restored` gives back.

        A source calls this whenever it likes, with where it would go on after all that it has emitted.
        Any other stage calls it from `at_barrier`.
        """
        self._send(_STATE, state)

    def _send(self, kind: int, body: bytes) -> None:
        self._output.write(_HEADER.pack(kind, len(body)))
        self._output.write(body)
        # Others flush before they wait for input. What a source waits for is not known here.
        if self._is_source:
            self._output.flush()

    def _take_frame(self) -> tuple[int, bytes] | None:
        if len(self._unread) < _HEADER.size:
            return None
        kind, length = _HEADER.unpack_from(self._unread)
        end = _HEADER.size + length
        if len(self._unread) < end:
            return None
        body = bytes(self._unread[_HEADER.size : end])
        del self._unread[:end]
        return kind, body

    def _wait_for_frame(self) -> tuple[int, bytes] | None:
        while (frame := self._take_frame()) is None:
            self._output.flush()
            chunk = os.read(self._input, _BUFFER_BYTES)
            if not chunk:
                if self._unread:
                    raise ProtocolError("the input ended in the middle of a frame")
                return None
            self._unread += chunk
        return frame
