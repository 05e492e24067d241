"""What the cluster's test cases share: their jobs, inputs with known counts, and Flink's view of a job."""

import json
import random
import re
import shutil
import subprocess
import unittest
from collections import Counter
from pathlib import Path
from typing import Any

from lib.cluster import AGENTS, PATIENCE, REST, Cluster, Word, wait_for
from lib.netperf import PENSTOCK_BIN

VOCABULARY = [f"wé{n}" for n in range(300)]

# It never ends by itself, so a test can disturb it at leisure. Its slots need both agents.
ENDLESS = """
params: {readers: 2, counters: 3, unaligned: false}
checkpoint: {interval: 300ms, dir: state, unaligned: "${unaligned}"}
groups:
  reading: {cpu: 1, heap: 128m}
  counting: {cpu: 1, heap: 32m, managed: 32m}
stages:
  - {name: lines, op: read, path: input, follow: true, parallelism: "${readers}", group: reading}
  - {name: fragile, op: exec, from: lines, command: [sh, -c, "if rm break 2>/dev/null; then exit 7; fi; exec cat"]}
  - {name: words, op: words, from: fragile}
  - {name: slow, op: throttle, from: words, rate: 2000, by: hash, parallelism: "${counters}", group: counting}
  - {name: seen, op: write, from: slow, path: seen}
  - {name: counts, op: count, from: slow, by: hash}
  - {name: out, op: write, from: counts, path: counts}
"""


class ClusterCase(unittest.TestCase):
    cluster: Cluster

    def setUp(self) -> None:
        self.dir = self.cluster.work / self._testMethodName
        (self.dir / "input").mkdir(parents=True)
        self.fed: Counter[str] = Counter()
        self._random = random.Random(1)
        self.addCleanup(self._leave_nothing)
        self.cluster.wait_for_agents("a", "b")

    def _leave_nothing(self) -> None:
        for job in self.cluster.rest("/jobs")["jobs"]:
            if job["status"] not in ("FINISHED", "FAILED", "CANCELED"):
                self.cluster.rest(f"/jobs/{job['id']}", method="PATCH")
        wait_for("free slots", lambda: not any(self.cluster.agent(name, "slots") for name in AGENTS))

    def feed(self, lines: int = 600) -> None:
        """Adds a file to the input, at once."""
        rows = [self._random.choices(VOCABULARY, k=10) for _ in range(lines)]
        self.add_file("".join(" ".join(row) + "\n" for row in rows))
        self.fed.update(word for row in rows for word in row)

    def add_file(self, text: str) -> None:
        (self.dir / "next").write_text(text, "utf-8")
        shutil.move(self.dir / "next", self.dir / "input" / f"{len(list((self.dir / 'input').iterdir()))}.txt")

    def lines(self, directory: str) -> list[str]:
        parts = (self.dir / directory).rglob("part-*")
        return [line for part in parts for line in part.read_text("utf-8").splitlines()]

    def assert_counts(self, directory: str = "counts", times: int = 1) -> None:
        self.assertEqual(sorted(self.lines(directory)), sorted(f"{word}\t{times * n}" for word, n in self.fed.items()))

    def wait_until_all_is_seen(self) -> None:
        wait_for("all words to be committed", lambda: len(self.lines("seen")) >= self.fed.total())
        self.assertEqual(Counter(self.lines("seen")), self.fed)

    def start(self, job: str, *flags: Word) -> "subprocess.Popen[str]":
        (self.dir / "job.yaml").write_text(job)
        return self.command(PENSTOCK_BIN, "run", "job.yaml", "--jobmanager", REST, *flags)

    def command(self, *command: Word) -> "subprocess.Popen[str]":
        process = self.enterContext(self.cluster.client(*command, cwd=self.dir))
        self.addCleanup(process.kill)
        return process

    def output(self, process: "subprocess.Popen[str]", exit_code: int = 0) -> str:
        text = process.communicate(timeout=PATIENCE)[0]
        self.assertEqual(process.returncode, exit_code, text)
        return text

    def detach(self, job: str, *flags: Word) -> str:
        return self.output(self.start(job, "--detach", *flags)).splitlines()[-1]

    def flink(self, *arguments: Word) -> str:
        return self.output(self.command(self.cluster.flink / "bin/flink", *arguments))

    def summary(self) -> Any:
        return json.loads((self.dir / "summary.json").read_text())

    def wait_for_state(self, job: str, state: str) -> None:
        wait_for(state, lambda: self.cluster.rest(f"/jobs/{job}")["state"] == state)

    def failures(self, job: str) -> str:
        entries = self.cluster.rest(f"/jobs/{job}/exceptions")["exceptionHistory"]["entries"]
        return "\n".join(each["stacktrace"] for entry in entries for each in [entry, *entry["concurrentExceptions"]])

    def wait_for_failure(self, job: str, pattern: str) -> None:
        try:
            wait_for(pattern, lambda: re.search(pattern, self.failures(job)))
        except TimeoutError:
            self.fail(f"no {pattern} in: {self.failures(job)}")

    def savepoint(self, job: str, action: str, request: dict[str, object]) -> Any:
        """Gives its `location` or its `failure-cause`."""
        trigger = self.cluster.rest(f"/jobs/{job}/{action}", request)["request-id"]
        return wait_for("a savepoint", lambda: self.cluster.rest(f"/jobs/{job}/savepoints/{trigger}").get("operation"))

    def start_endless(self, *flags: Word) -> str:
        """Returns when the job has state in a checkpoint, and has just been given more to do."""
        self.feed()
        job = self.detach(ENDLESS, *flags)
        self.wait_until_all_is_seen()
        self.feed()
        return job

    def finish_endless(self, job: str) -> None:
        """Checks that each word was written and counted exactly once."""
        self.feed()
        self.wait_until_all_is_seen()
        stopped = self.savepoint(job, "stop", {"drain": True, "targetDirectory": f"file:{self.dir}/savepoints"})
        self.assertIn("location", stopped)
        self.wait_for_state(job, "FINISHED")
        self.assertEqual(Counter(self.lines("seen")), self.fed)
        self.assert_counts()

    def path_in(self, text: str) -> Path:
        return Path(re.findall(r"file:(\S+)", text)[-1])
