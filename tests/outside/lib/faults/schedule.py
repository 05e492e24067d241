"""What a seed stands for. It fixes the job, and each fault's kind, target and time; threads race as they will."""

import random
from dataclasses import dataclass

AGENTS = 3
LEASE_SECONDS = 3
# How long the sources run if nothing happens to them.
JOB_SECONDS = 6
# Each kind, and what it acts on. Two faults on one thing never overlap.
KINDS = {
    "kill-agent": "agent",
    "stop-agent": "agent",
    "abandon-agent": "agent",
    "agent-descriptors": "agent",
    "kill-driver": "driver",
    "stop-driver": "driver",
    "driver-descriptors": "driver",
    "kill-child": "child",
    "stop-child": "child",
    "lose-packets": "link",
    "delay-packets": "link",
    "cut-off-agent": "link",
    "cut-from-driver": "link",
    "cut-from-peer": "link",
    "full-scratch": "agent",
    "read-only-scratch": "agent",
    "full-checkpoints": "checkpoints",
    "read-only-checkpoints": "checkpoints",
    "full-output": "output",
    "read-only-output": "output",
}


@dataclass(frozen=True)
class Fault:
    kind: str
    agent: int
    start: float
    end: float
    # From 0 to 1: how many packets are lost, how long they take, how few descriptors are left.
    severity: float

    def meets(self, other: "Fault") -> bool:
        thing = KINDS[self.kind]
        same = thing == KINDS[other.kind] and (self.agent == other.agent or thing not in ("agent", "link"))
        return same and self.start <= other.end and other.start <= self.end


@dataclass(frozen=True)
class Schedule:
    # `aligned`, `unaligned` or `batch`.
    job: str
    faults: tuple[Fault, ...]

    @staticmethod
    def of(seed: int) -> "Schedule":
        """Consecutive seeds take each kind in turn for their first fault, so that a few cover them all."""
        chance = random.Random(seed)
        first = list(KINDS)[seed % len(KINDS)]
        job = chance.choice(["aligned", "unaligned"] * 3 + ([] if "checkpoints" in first else ["batch"]))
        # Only one agent is abandoned, so that the job has two to finish on.
        further = [kind for kind in KINDS if kind != "abandon-agent" and (job != "batch" or "checkpoints" not in kind)]
        faults: list[Fault] = []
        for kind in [first, *chance.choices(further, k=chance.randrange(4))]:
            start = round(chance.uniform(0, JOB_SECONDS + 2 if faults else JOB_SECONDS - 1), 2)
            # Some pass unnoticed, and some outlast the lease.
            length = chance.uniform(0.2, 2.5 * LEASE_SECONDS)
            end = float("inf") if kind == "abandon-agent" else round(start + length, 2)
            fault = Fault(kind, chance.randrange(AGENTS), start, end, round(chance.random(), 2))
            if not any(fault.meets(other) for other in faults):
                faults.append(fault)
        return Schedule(job, tuple(faults))
