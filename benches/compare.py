#!/usr/bin/env python3
"""Measures Penstock beside Flink and other baselines in one run, and prints the ratios.

Build first with `cargo build --release`, and keep the machine otherwise idle. Each benchmark's rows replace its
earlier ones in results.json, from which the charts are drawn. "Better by" is above 1 where Penstock wins.
"""

import argparse
import json
import os
import platform
import re
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sidebyside import checkpoints, service, shuffle, sort, wordcount
from sidebyside.common import PROJECT, Options, Row

BENCHMARKS: dict[str, Callable[[Options], Iterator[Row]]] = {
    "shuffle": shuffle.matrix,
    "iperf3": shuffle.beside_iperf3,
    "timely": shuffle.beside_timely,
    "cpu": shuffle.cpu_per_gib,
    "flush": shuffle.frequent_flushes,
    "round-trip": shuffle.round_trip,
    "debloat-cost": shuffle.debloating_cost,
    "wordcount": wordcount.text,
    "many-keys": wordcount.many_keys,
    "sort": sort.beside_gnu_sort,
    "start-up": service.start_up,
    "slots": service.slots,
    "checkpoints": checkpoints.durations,
    "in-flight": checkpoints.in_flight,
}
QUICK = {"seconds": 1, "flink_warmup": 0, "job_seconds": 3, "text_mib": 4, "sort_mib": 8, "keys": 50_000}


def parse_arguments() -> argparse.Namespace:
    summaries = "\n".join(f"  {name:13}{(run.__doc__ or '').splitlines()[0]}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"benchmarks:\n{summaries}\n  all          All of these, in about 20 minutes, and the charts.\n"
        "  charts       Draws the charts from results.json.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("benchmarks", nargs="+", choices=[*BENCHMARKS, "all", "charts"], metavar="BENCHMARK")
    add("--penstock", type=Path, default=PROJECT / "target/release/penstock", help="the binary (the release build)")
    add("--out", type=Path, default=PROJECT / "target/benches", help="for results, charts and inputs (target/benches)")
    add("--no-flink", action="store_true", help="leave Flink out, to try a change quickly")
    add("--quick", action="store_true", help="tiny sizes and durations: tests the benchmarks, and measures nothing")
    add("--seconds", type=int, default=3, help="timed seconds of each throughput run (%(default)s)")
    add("--flink-warmup", type=int, default=15, help="seconds for the JVM's compiler before that (%(default)s)")
    add("--job-seconds", type=int, default=12, help="how long a back-pressured job runs (%(default)s)")
    add("--text", type=Path, help="the word count's input, instead of generated text")
    add("--text-mib", type=int, default=256, help="size of the generated text (%(default)s)")
    add("--sort-mib", type=int, default=1024, help="size of the lines to sort (%(default)s)")
    add("--keys", type=int, default=3_000_000, help="distinct keys of many-keys (%(default)s)")
    add("--only", default="", metavar="REGEX", help="run only the shuffle cells and job variants that match")
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK)
    arguments = parser.parse_args()
    if arguments.benchmarks != ["charts"] and not arguments.penstock.is_file():
        parser.error(f"there is no {arguments.penstock}: run `cargo build --release`, or name one with --penstock")
    return arguments


def describe_machine() -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30, 1),
        "kernel": platform.release(),
    }


def main() -> int:
    arguments = parse_arguments()
    # Unwinding stops the clusters and agents that are running.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    options = Options.from_arguments(arguments)
    results_file = options.out / "results.json"
    results = json.loads(results_file.read_text()) if results_file.exists() else {}
    everything = "all" in arguments.benchmarks
    failed = []

    print(Row.HEADING)
    for name in [name for name in BENCHMARKS if everything or name in arguments.benchmarks]:
        began, rows = time.monotonic(), []
        try:
            for row in BENCHMARKS[name](options):
                print(row, flush=True)
                rows.append(row.to_json())
        except Exception:  # noqa: BLE001 (the other benchmarks are still worth their time)
            traceback.print_exc()
            failed.append(name)
        print(f"({name} took {time.monotonic() - began:.0f} s)", file=sys.stderr)
        results[name] = {"command": sys.argv, "machine": describe_machine(), "whole": name not in failed, "rows": rows}
        results_file.write_text(json.dumps(results, indent=1) + "\n")

    if everything or "charts" in arguments.benchmarks:
        from sidebyside import charts  # Only this needs matplotlib.

        charts.draw(results, options.out)
    print(f"Results are in {options.out}" + (f"; FAILED: {', '.join(failed)}" if failed else ""), file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
