"""The network stacks by themselves: `penstock netperf` beside its twin on Flink's classes."""

import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .common import (
    MIB,
    PROJECT,
    Options,
    Row,
    free_ports,
    run_for_json,
    run_for_output,
    rust_baseline,
    started,
    wait_for,
)

CHANNELS = (1, 100, 1000)
SIZES = (8, 100, 1024, 32768)
DEBLOATING = "-Dtaskmanager.network.memory.buffer-debloat.enabled=true"
# A shared machine's speed drifts. So short runs are repeated, contestants take turns, and each figure is the median.
REPEATS = 3


def _flags(channels: int, size: int, flush_ms: int, warmup: int, seconds: int) -> list[str]:
    timing = f"--warmup {warmup} --seconds {seconds} --timeout {warmup + seconds + 60}"
    return f"bench --channels {channels} --size {size} --flush-ms {flush_ms} {timing}".split()


def _penstock(options: Options, channels: int, size: int, flush_ms: int = 100, *more: str) -> Any:
    return run_for_json([options.penstock, "netperf", *_flags(channels, size, flush_ms, 1, options.seconds), *more])


@functools.cache
def _flink(options: Options, channels: int, size: int, flush_ms: int) -> Any:
    """Its warm-up is long, so it runs once, for as long as all of Penstock's repeats."""
    flags = _flags(channels, size, flush_ms, options.flink_warmup, REPEATS * options.seconds)
    return {} if options.no_flink else run_for_json([PROJECT / "flink/peer/run", *flags])


@functools.cache
def _both(options: Options, channels: int, size: int) -> dict[str, Any]:
    """A cell is run once, whichever rows need it."""
    ours = [_penstock(options, channels, size)]
    theirs = _flink(options, channels, size, 100)
    ours += [_penstock(options, channels, size) for _ in range(REPEATS - 1)]
    return {"penstock": sorted(ours, key=lambda result: result["count"])[REPEATS // 2], "flink": theirs}


def _in_turn(*contestants: Callable[[], float]) -> list[float]:
    rounds = [[run() for run in contestants] for _ in range(2 * REPEATS - 1)]
    return [statistics.median(figures) for figures in zip(*rounds, strict=True)]


def _rate(options: Options, channels: int, size: int, flush_ms: int = 100, *more: str) -> Callable[[], float]:
    """Measures millions of records a second."""
    return lambda: float(_penstock(options, channels, size, flush_ms, *more)["records_per_s"]) / 1e6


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
    client = f"iperf3 --client 127.0.0.1 --port {port} --time {options.seconds} --json".split()
    server = f"iperf3 --server --bind 127.0.0.1 --port {port} --forceflush --logfile".split()
    with tempfile.NamedTemporaryFile() as log, started([*server, log.name]) as process:
        wait_for(process, lambda: "listening" in Path(log.name).read_text())
        bare, *rates = _in_turn(
            lambda: run_for_json(client)["end"]["sum_received"]["bits_per_second"] / 8 / MIB,
            *(_rate(options, channels, SIZES[-1]) for channels in CHANNELS),
        )
    for channels, rate in zip(CHANNELS, rates, strict=True):
        ours = rate * 1e6 * SIZES[-1] / MIB
        yield Row(f"Large records, {channels} × {SIZES[-1]} B", "MiB/s", ours, "iperf3", bare, goal=0.7)


def beside_timely(options: Options) -> Iterator[Row]:
    """Records of 8 bytes against timely dataflow's exchange over TCP."""
    program = rust_baseline(options, "timely_exchange")

    def timely_rate() -> float:
        # Timely's own notes on connecting come first.
        return float(run_for_output([program, *map(str, [*free_ports(2), options.seconds])]).splitlines()[-1]) / 1e6

    ours, theirs = _in_turn(_rate(options, 1, 8), timely_rate)
    yield Row("Shuffle, 1 × 8 B", "M records/s", ours, "timely", theirs)


def cpu_per_gib(options: Options) -> Iterator[Row]:
    """CPU time of both ends for each GiB moved."""
    ours, theirs = (result.get("cpu_seconds_per_gib") for result in _both(options, 100, 1024).values())
    yield Row("CPU per GiB, 100 × 1024 B", "s", ours, "Flink", theirs, lower_is_better=True, goal=3)


def frequent_flushes(options: Options) -> Iterator[Row]:
    """What flushing every millisecond costs on 1,000 channels."""
    usual, frequent = _in_turn(_rate(options, 1000, 100), _rate(options, 1000, 100, 1))
    name, kept = "Rate kept with a flush every 1 ms, 1000 × 100 B", 100 * frequent / usual
    yield Row(name, "%", kept, "goal", 90, goal=1)
    if not options.no_flink:
        usual, frequent = (_flink(options, 1000, 100, flush_ms)["mib_per_s"] for flush_ms in (100, 1))
        yield Row(name, "%", kept, "Flink", 100 * frequent / usual)


def debloating_cost(options: Options) -> Iterator[Row]:
    """What debloating costs when there is no back pressure."""
    on, off = _in_turn(_rate(options, 100, 100, 100, DEBLOATING), _rate(options, 100, 100))
    yield Row("Shuffle with debloating, 100 × 100 B", "M records/s", on, "without", off, goal=0.95)


def round_trip(options: Options) -> Iterator[Row]:
    """One record there and back at a buffer timeout of 0."""
    result = run_for_json([options.penstock, "netperf", "latency", "--rounds", str(10_000 * options.seconds)])
    for name, figure, goal in [("median", "median_us", 0.5), ("99th percentile", "p99_us", None)]:
        ours, bare = result[figure], result[f"tcp_{figure}"]
        yield Row(f"Round trip, {name}", "µs", ours, "bare TCP", bare, lower_is_better=True, goal=goal)
