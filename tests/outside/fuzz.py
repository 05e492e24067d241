#!/usr/bin/env python3
"""Runs each parser's seeded mutation test for about a given processor time. Prints a line of JSON for each.

A test takes its number of cases from PENSTOCK_SEEDS, and the same number gives the same cases. These are debug builds,
so an overflow counts as a failure.
"""

import argparse
import json
import os
import resource
import subprocess
import sys

from lib.netperf import PROJECT

# Each parser, and the end of its test's name.
PARSERS = {
    "request frames": "a_mutated_request_is_refused_or_read_exactly",
    "response frames": "a_mutated_response_is_refused_or_read_exactly",
    "compressed buffers": "a_mutated_compressed_buffer_is_refused_or_stays_in_its_segment",
    "events": "a_mutated_event_is_refused_or_survives_a_round_trip",
    "record streams": "a_mutated_stream_gives_the_records_that_its_lengths_mark",
    "stream elements": "a_mutated_element_is_refused_or_read_exactly",
    "error objects": "a_mutated_exception_is_refused_or_gives_a_bounded_message",
    "sizes and durations": "mutated_values_are_read_or_refused",
    "config files": "mutated_files_are_read_or_refused",
    "job files": "a_mutated_file_is_planned_or_refused",
    "coordination file": "assigning_a_card_in_a_damaged_file_touches_no_other",
    "lock files": "whatever_is_read_from_a_damaged_note_can_be_written_again",
    "discovery output": "damaged_output_never_gives_a_card_twice_or_a_key_that_is_a_path",
    "framed protocol": "damaged_frames_are_refused_or_read_exactly",
    "checkpoint metadata": "mutated_metadata_is_refused",
    "state files": "a_mutated_state_file_is_refused_or_restores_only_what_was_stored",
    "state sections": "a_mutated_section_is_read_or_refused_and_a_cut_one_yields_no_wrong_entry",
    "shuffle files": "a_mutated_file_is_refused",
}
FIRST_CASES = 1000


def find_tests() -> list[tuple[str, str]]:
    """Builds the test programs, and gives each test's program and name."""
    command = ["cargo", "test", "--workspace", "--no-run", "--message-format=json"]
    messages = map(json.loads, subprocess.check_output(command, cwd=PROJECT).splitlines())
    programs = [line["executable"] for line in messages if line.get("executable") and line["profile"]["test"]]
    listed = ((program, subprocess.check_output([program, "--list"], text=True)) for program in programs)
    return [(program, line.removesuffix(": test")) for program, text in listed for line in text.splitlines()]


def run(program: str, test: str, cases: int) -> float:
    """Gives the processor time that it took."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = {**os.environ, "PENSTOCK_SEEDS": str(cases)}
    ended = subprocess.run([program, "--exact", test], env=environment, capture_output=True, text=True, check=False)
    if ended.returncode:
        sys.exit(f"{ended.stdout}{ended.stderr}\nreplay: PENSTOCK_SEEDS={cases} cargo test --workspace {test}")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="for each parser")
    parser.add_argument("--only", action="append", choices=PARSERS)
    options = parser.parse_args()
    tests = find_tests()
    for name in options.only or PARSERS:
        found = [(program, test) for program, test in tests if test.rpartition("::")[2] == PARSERS[name]]
        assert len(found) == 1, f"{len(found)} tests are named {PARSERS[name]}"
        # Short runs find the pace for the long one.
        cases = FIRST_CASES
        while (seconds := run(*found[0], cases)) < options.seconds / 100:
            cases *= 4
            assert cases < 1 << 32, f"{PARSERS[name]} takes no notice of PENSTOCK_SEEDS"
        cases = max(FIRST_CASES, round(cases * options.seconds / seconds))
        print(json.dumps({"parser": name, "cases": cases, "cpu_seconds": round(run(*found[0], cases), 1)}), flush=True)


if __name__ == "__main__":
    main()
