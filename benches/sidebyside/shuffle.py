"""The network stacks by themselves: `penstock netperf` beside its twin on Flink's classes."""

import functools
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .common import MIB, PROJECT, Options, Row, free_ports, run_for_json, started, wait_for

CHANNELS = (1, 100, 1000)
SIZES = (8, 100, 1024, 32768)
DEBLOATING = "-Dtaskmanager.network.memory.buffer-debloat.enabled=true"


def _flags(options: Options, channels: int, size: int, flush_ms: int, warmup: int) -> list[str]:
    timing = f"--warmup {warmup} --seconds {options.seconds} --timeout {warmup + options.seconds + 60}"
    return f"bench --channels {channels} --size {size} --flush-ms {flush_ms} {timing}".split()


@functools.cache
def _penstock(options: Options, channels: int, size: int, flush_ms: int, *more: str) -> Any:
    return run_for_json([options.penstock, "netperf", *_flags(options, channels, size, flush_ms, warmup=1), *more])


@functools.cache
def _flink(options: Options, channels: int, size: int, flush_ms: int) -> Any:
    flags = _flags(options, channels, size, flush_ms, options.flink_warmup)
    return {} if options.no_flink else run_for_json([PROJECT / "flink/peer/run", *flags])


def _both(options: Options, channels: int, size: int, flush_ms: int = 100) -> dict[str, Any]:
    """A cell is run once, whichever rows need it."""
    return {
        "penstock": _penstock(options, channels, size, flush_ms),
        "flink": _flink(options, channels, size, flush_ms),
    }


def matrix(options: Options) -> Iterator[Row]:
    """Throughput for 1, 100 and 1,000 channels and records of 8 to 32,768 bytes."""
    rows = []
    for channels in CHANNELS:
        for size in SIZES:
            name = f"Shuffle, {channels} × {size} B"
            if options.wants(name):
                both = _both(options, channels, size)
                figure, unit, scale = (
                    ("records_per_s", "M records/s", 1e6) if size < 1024 else ("mib_per_s", "MiB/s", 1)
                )
                ours, theirs = (result[figure] / scale if result else None for result in both.values())
                rows.append(Row(name, unit, ours or 0, "Flink", theirs, goal=3, details=both))
                yield rows[-1]
    if len(rows) == len(CHANNELS) * len(SIZES) and not options.no_flink:
        mean = statistics.geometric_mean(row.better_by or 0 for row in rows)
        yield Row("Shuffle, geometric mean", "× Flink", mean, "Flink", 1, goal=4)


def beside_iperf3(options: Options) -> Iterator[Row]:
    """Large records against bare TCP."""
    [port] = free_ports(1)
    with tempfile.NamedTemporaryFile() as log:
        server = [
            "iperf3",
            "--server",
            "--bind",
            "127.0.0.1",
            "--port",
            str(port),
            "--forceflush",
            "--logfile",
            log.name,
        ]
        with started(server) as process:
            wait_for(process, lambda: "listening" in Path(log.name).read_text())
            report = run_for_json(f"iperf3 --client 127.0.0.1 --port {port} --time {options.seconds} --json".split())
    bare = report["end"]["sum_received"]["bits_per_second"] / 8 / MIB
    for channels in CHANNELS:
        ours = _penstock(options, channels, SIZES[-1], 100)["mib_per_s"]
        yield Row(f"Large records, {channels} × {SIZES[-1]} B", "MiB/s", ours, "iperf3", bare, goal=0.7)


def cpu_per_gib(options: Options) -> Iterator[Row]:
    """CPU time of both ends for each GiB moved."""
    ours, theirs = (result.get("cpu_seconds_per_gib") for result in _both(options, 100, 1024).values())
    yield Row("CPU per GiB, 100 × 1024 B", "s", ours, "Flink", theirs, lower_is_better=True, goal=3)


def frequent_flushes(options: Options) -> Iterator[Row]:
    """What flushing every millisecond costs on 1,000 channels."""
    usual, frequent = _both(options, 1000, 100), _both(options, 1000, 100, flush_ms=1)
    kept = {who: 100 * frequent[who]["mib_per_s"] / usual[who]["mib_per_s"] for who in usual if usual[who]}
    name = "Rate kept with a flush every 1 ms, 1000 × 100 B"
    yield Row(name, "%", kept["penstock"], "goal", 90, goal=1, details=frequent)
    if "flink" in kept:
        yield Row(name, "%", kept["penstock"], "Flink", kept["flink"])


def debloating_cost(options: Options) -> Iterator[Row]:
    """What debloating costs when there is no back pressure."""
    on, off = (_penstock(options, 100, 100, 100, *flags)["records_per_s"] / 1e6 for flags in ([DEBLOATING], []))
    yield Row("Shuffle with debloating, 100 × 100 B", "M records/s", on, "without", off, goal=0.95)


def round_trip(options: Options) -> Iterator[Row]:
    """One record there and back at a buffer timeout of 0."""
    result = run_for_json([options.penstock, "netperf", "latency", "--rounds", str(10_000 * options.seconds)])
    for name, figure, goal in [("median", "median_us", 0.5), ("99th percentile", "p99_us", None)]:
        ours, bare = result[figure], result[f"tcp_{figure}"]
        yield Row(f"Round trip, {name}", "µs", ours, "bare TCP", bare, lower_is_better=True, goal=goal)
