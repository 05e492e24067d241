"""Word counts. Every contestant's output must equal a count made here, in Python."""

import hashlib
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from . import flink, inputs, penstock
from .common import CORES, MIB, Options, Row, Usage, in_subprocess, memory_mib, run, rust_baseline

# Penstock's runs are short, so each figure is the median of this many.
REPEATS = 3


def text(options: Options) -> Iterator[Row]:
    """Counts 256 MiB of text: beside Flink and a plain Rust program, and across two agents."""
    source = inputs.text(options)
    expected = in_subprocess(_digest_of_text, source)
    plain = _count_plainly(options, source, expected)
    flink_seconds, flink_mib = (None, None) if options.no_flink else _count_with_flink(options, source, expected)

    for variant, combine in [("counting before the shuffle", "true"), ("every word shuffled", "false")]:
        runs = [_count(options, "wordcount", source, expected, combine=combine) for _ in range(REPEATS)]
        name, seconds = f"Word count, {variant}", statistics.median(usage.seconds for usage in runs)
        details = {"runs": [asdict(usage) for usage in runs], "input_mib": source.stat().st_size / MIB}
        yield Row(name, "s", seconds, "Flink", flink_seconds, lower_is_better=True, goal=15, details=details)
        yield Row(name, "s", seconds, "plain Rust", plain.seconds, lower_is_better=True, goal=2)
        peak = max(usage.peak_rss_mib for usage in runs)
        yield Row(f"{name}: peak memory", "MiB", peak, "Flink", flink_mib, lower_is_better=True)

    slots = {"taskmanager.numberOfTaskSlots": (CORES + 1) // 2}
    with penstock.agent(options, slots) as one, penstock.agent(options, slots) as other:
        usage = _count(options, "wordcount", source, expected, agents=[one, other], combine="false")
    yield Row(
        "Word count, every word shuffled, two agents", "s", usage.seconds, "Flink", flink_seconds, lower_is_better=True
    )


def many_keys(options: Options) -> Iterator[Row]:
    """Counts 3 million distinct keys in 16 MiB of managed memory."""
    source = inputs.distinct_keys(options)
    expected = in_subprocess(_digest_of_text, source)
    ours, plain = _count(options, "many-keys", source, expected), _count_plainly(options, source, expected)
    name = f"{options.keys:,} keys in 16 MiB"
    yield Row(name, "s", ours.seconds, "plain Rust, unbounded", plain.seconds, lower_is_better=True)
    yield Row(f"{name}: peak memory", "MiB", ours.peak_rss_mib, "plain Rust", plain.peak_rss_mib, lower_is_better=True)


def _count(
    options: Options, job: str, source: Path, expected: str, agents: Sequence[penstock.Agent] = (), **more: str
) -> Usage:
    with options.scratch() as directory:
        parameters = {"input": source, "output": directory / "out", **more}
        if job == "wordcount":
            parameters["parallelism"] = str(CORES)
        usage, _ = penstock.run_job(options, penstock.job_command(options, job, parameters, agents))
        _check("Penstock", (directory / "out").glob("part-*"), expected)
    return usage


def _count_plainly(options: Options, source: Path, expected: str) -> Usage:
    with options.scratch() as directory, (directory / "counts").open("wb") as counts:
        usage = run([rust_baseline(options, "plain_count"), source], stdout=counts)
        _check("plain_count", [directory / "counts"], expected)
    return usage


def _count_with_flink(options: Options, source: Path, expected: str) -> tuple[float, float]:
    """The job's own duration, without the start of the cluster or the client, and the TaskManager's peak memory."""
    with flink.cluster(options) as cluster:
        job = cluster.submit("wordcount", source, cluster.directory / "out")
        _check("Flink", (cluster.directory / "out").rglob("*part-*"), expected, tuples=True)
        return job["duration"] / 1000, memory_mib(cluster.taskmanager.pid, "VmHWM")


def _check(who: str, files: Iterable[Path], expected: str, *, tuples: bool = False) -> None:
    if in_subprocess(_digest_of_counts, list(files), tuples) != expected:
        raise AssertionError(f"{who}'s counts differ from the independent count")


def _digest_of_text(path: Path) -> str:
    counts: Counter[bytes] = Counter()
    with path.open("rb") as file:
        while chunk := file.read(MIB) + file.readline():
            counts.update(chunk.split())
    return _digest(b"%b\t%d" % entry for entry in counts.items())


def _digest_of_counts(files: list[Path], tuples: bool) -> str:
    """Lines are `WORD<tab>COUNT`, or Flink's `(WORD,COUNT)`."""
    lines = (line for file in files for line in file.read_bytes().splitlines())
    return _digest((b"\t".join(line[1:-1].rsplit(b",", 1)) for line in lines) if tuples else lines)


def _digest(lines: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\n".join(sorted(lines))).hexdigest()
