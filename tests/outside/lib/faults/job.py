"""The job that runs under faults, and the check of its output.

Numbered records cross the network twice and pass through a child process. One sink gets them as they are. The other
gets them counted, from both before and after the child, by an operator with so little memory that it spills.
"""

from collections import Counter
from pathlib import Path

from lib.faults.schedule import AGENTS, JOB_SECONDS

RATE = 50
RECORDS = RATE * JOB_SECONDS
RECORD_BYTES = 3000
CHILD = "cat"
MODES = {
    "aligned": "checkpoint: {interval: 500ms, timeout: 5s, dir: checkpoints/job}",
    "unaligned": "checkpoint: {interval: 500ms, timeout: 5s, dir: checkpoints/job, unaligned: true}",
    "batch": "mode: batch",
}


def text(mode: str) -> str:
    # In a batch job the two paced stages run one after the other.
    rate = 2 * RATE if mode == "batch" else RATE
    return f"""
name: faults
{MODES[mode]}
groups:
  work: {{cpu: 0.5, heap: 32m, managed: 512k, gpu: 0.25}}
stages:
  - {{name: numbers, op: generate, count: {RECORDS}, rate: {rate}, size: {RECORD_BYTES}, parallelism: {AGENTS},
     group: work}}
  - {{name: paced, op: throttle, rate: {rate}, from: numbers, by: rebalance}}
  - {{name: child, op: exec, command: [{CHILD}], from: paced}}
  - {{name: records, op: write, path: output/records, from: child, by: hash}}
  - {{name: count, op: count, combine: false, from: [numbers, child]}}
  - {{name: counts, op: write, path: output/counts, from: count}}
"""


def check(output: Path, complete: bool) -> None:
    """No committed line is ever wrong or repeated, and a complete output lacks none."""
    records = [f"{series}-{number}".ljust(RECORD_BYTES) for series in range(AGENTS) for number in range(RECORDS)]
    for sink, ending in [("records", "\n"), ("counts", "\t2\n")]:
        expected = Counter(record + ending for record in records)
        found = Counter(line for part in (output / sink).glob("part-*") for line in part.read_text().splitlines(True))
        wrong = {"wrong or repeated": found - expected, "missing": expected - found if complete else Counter()}
        for what, lines in wrong.items():
            assert not lines, f"{sink}: {lines.total()} lines {what}, such as {next(iter(lines)).split()}"
