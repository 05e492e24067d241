#!/usr/bin/env python3
"""Runs random fault schedules against three agents in network namespaces. Needs root.

Prints a line of JSON for each schedule, and the totals. `--first SEED --count 1` replays one.
"""

import argparse
import json
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed

from lib.faults.isolation import run_trial
from lib.faults.schedule import Schedule


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--at-once", type=int, default=8, metavar="N")
    options = parser.parse_args()

    passed, failed = [], []
    with ThreadPoolExecutor(options.at_once) as pool:
        trials = [pool.submit(run_trial, seed) for seed in range(options.first, options.first + options.count)]
        try:
            for trial in as_completed(trials):
                result = trial.result()
                if "error" in result:
                    failed.append(result["seed"])
                    result["schedule"] = repr(Schedule.of(result["seed"]))
                else:
                    passed.append(result)
                print(json.dumps(result), flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    totals = {
        "passed": len(passed),
        "failed_seeds": sorted(failed),
        "faults": Counter(kind for result in passed for kind in result["struck"]),
        "restarts": sum(result["restarts"] for result in passed),
        "clear_failures": sum(len(result["failures"]) for result in passed),
        "spilled": sum(result["spilled"] for result in passed),
        "seconds_to_end_max": max((result["seconds_to_end"] for result in passed), default=None),
    }
    print(json.dumps(totals))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
