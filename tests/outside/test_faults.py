#!/usr/bin/env python3
"""A schedule for each kind of fault, and short forms of the soak and scale runs. The schedules need root."""

import contextlib
import io
import itertools
import unittest
from concurrent.futures import ThreadPoolExecutor

import scale
import soak
from lib.faults.isolation import run_trial
from lib.faults.schedule import KINDS, Schedule


def first_streaming_seed(kind):
    # What a batch job leaves on an agent may take two minutes to expire.
    seeds = itertools.count(list(KINDS).index(kind), len(KINDS))
    return next(seed for seed in seeds if Schedule.of(seed).job != "batch")


class Faults(unittest.TestCase):
    def test_each_kind_of_fault_ends_in_exact_output_and_leaves_nothing(self):
        with ThreadPoolExecutor(5) as pool:
            results = list(pool.map(run_trial, map(first_streaming_seed, KINDS)))
        self.assertEqual([result for result in results if "error" in result], [])
        self.assertEqual({kind for result in results for kind in result["struck"]}, set(KINDS))
        self.assertTrue(any(result["restarts"] for result in results))
        self.assertTrue(any(result["spilled"] for result in results))

    def test_jobs_that_come_and_go_leave_the_agents_as_they_were(self):
        with soak.Soak() as run, contextlib.redirect_stdout(io.StringIO()):
            self.assertGreater(run.run(seconds=0)["long_job"]["records"], 0)

    def test_work_of_the_usual_size_is_exact_and_stays_inside_the_configured_memory(self):
        for work, size in scale.SIZES.items():
            with self.subTest(work.__name__):
                scale.measure(work, size // (200 if work is scale.input_bytes else 10))


if __name__ == "__main__":
    unittest.main()
