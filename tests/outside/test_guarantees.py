#!/usr/bin/env python3
"""Each test that the page of guarantees points to exists."""

import re
import subprocess
import unittest

from lib.netperf import PROJECT


class Guarantees(unittest.TestCase):
    def test_every_named_test_exists(self):
        files = subprocess.check_output(["git", "ls-files", "*.rs"], cwd=PROJECT, text=True).splitlines()
        known = {name for file in files for name in re.findall(r"\bfn (\w+)", (PROJECT / file).read_text())}
        known |= {path.name for path in (PROJECT / "tests/outside").glob("test_*.py")}
        named = set(re.findall(r"`([a-z0-9]+(?:_[a-z0-9]+)+(?:\.py)?)`", (PROJECT / "docs/guarantees.md").read_text()))
        self.assertTrue(named)
        self.assertEqual(named - known, set())


if __name__ == "__main__":
    unittest.main()
