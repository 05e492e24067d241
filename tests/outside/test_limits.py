#!/usr/bin/env python3
"""Past a limit the refusal names it, and comes under a cap on memory and processor time."""

import subprocess
import tempfile
import unittest
from pathlib import Path

from lib.agents import ENVIRONMENT, Agent
from lib.netperf import PENSTOCK_BIN

SOURCE = "name: job\nstages:\n  - {name: s0, op: generate, count: 1"
SINK = "\n  - {name: out, op: discard, from: s0}\n"
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


class Limits(unittest.TestCase):
    def setUp(self):
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def check_refused(self, arguments, text, message, code=2, memory=128 << 20):
        (self.directory / "file.yaml").write_text(text)
        command = ["prlimit", f"--data={memory}", "--cpu=10", PENSTOCK_BIN, *arguments.split()]
        ended = subprocess.run(
            command, cwd=self.directory, env=ENVIRONMENT, capture_output=True, text=True, timeout=120, check=False
        )
        self.assertEqual(ended.returncode, code, ended.stderr[:1000])
        self.assertRegex(ended.stderr[:1000], message)

    def test_yaml_files(self):
        for command in ["plan", "resources --config"]:
            with self.subTest(command):
                self.check_refused(f"{command} file.yaml", "#" * (4 << 20) + "\n", "4 MiB")
                self.check_refused(f"{command} /dev/zero", "", "4 MiB")
                self.check_refused(f"{command} file.yaml", "a: " + "[" * 100 + "]" * 100, "64")
                self.check_refused(f"{command} file.yaml", "a:\n " + "- " * 1_000_000, "64")
                self.check_refused(f"{command} file.yaml", ALIASES, "alias.*16 MiB")

    def test_jobs(self):
        steps = "".join(f"\n  - {{name: s{n + 1}, op: words, from: s{n}}}" for n in range(1000))
        wide = "".join(f"\n  - {{name: w{n}, op: discard, from: s0}}" for n in range(8))
        large = f"params: {{p: {'x' * (1 << 20)}}}\n{SOURCE}}}\n  - {{name: w, op: write, from: s0, path: '"
        for text, message in [
            (SOURCE + ", parallelism: 32769}" + SINK, "parallelism.*32768"),
            (SOURCE + ", parallelism: 32768}" + wide, "262144"),
            (SOURCE + "}" + steps, "1000"),
            (SOURCE + ", size: 129m}" + SINK, "record, 128 MiB"),
            (large + "${p}" * 10_000 + "'}", "16 MiB"),
        ]:
            with self.subTest(message):
                self.check_refused("plan file.yaml", text, message)

    def test_a_line_without_end(self):
        with (self.directory / "line").open("wb") as line:
            line.truncate(1 << 34)
        job = "name: job\nstages:\n  - {name: s0, op: read, path: line}" + SINK
        arguments = "run file.yaml -Dtaskmanager.memory.process.size=1g"
        self.check_refused(arguments, job, "line at byte 0.*128 MiB", code=1, memory=1 << 30)

    def test_slots(self):
        agent = Agent(self.directory, "agent", {"penstock.slots.max": 2})
        self.addCleanup(agent.kill)
        answers = [agent.request("PUT", f"/v1/slots/{n}", {"profile": {"cpu_cores": 0.01}}) for n in range(3)]
        self.assertEqual([status for status, _ in answers], [201, 201, 409])
        self.assertIn(b"penstock.slots.max", answers[2][1])


if __name__ == "__main__":
    unittest.main()
