#!/usr/bin/env python3
"""The Python module in real jobs, the digits example, and `penstock exec` in a terminal."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PENSTOCK = os.environ["PENSTOCK_BIN"]

# It starts from its state, so it has to be given none of its numbers twice.
NUMBERS = """
import pathlib, time, penstock
with penstock.Stage() as stage:
    print("this is no frame")
    for number in range(int(stage.restored[0]) if stage.restored else 0, 3000):
        stage.emit(number.to_bytes(2, "big"))
        if number % 7 == 0:
            stage.save(b"%d" % (number + 1))
        while number == 1000 and not pathlib.Path("checkpointed").exists():
            time.sleep(0.01)
"""

# It keeps a sum, and dies once after a checkpoint with that in it has been committed.
SUM = """
import os, pathlib, threading, time, penstock
def await_commit():
    while not list(pathlib.Path("out").glob("part-*")):
        time.sleep(0.01)
    pathlib.Path("checkpointed").touch()
with penstock.Stage() as stage:
    total = sum(map(int, stage.restored))
    with open("starts", "a") as starts:
        print(total > 0, file=starts)
    threading.Thread(target=await_commit, daemon=True).start()
    for record in stage.records(at_barrier=lambda: stage.save(b"%d" % total)):
        number = int.from_bytes(record, "big")
        total += number
        stage.emit(str(number))
        if number == 2000 and not stage.restored:
            os._exit(3)
    stage.emit(f"sum {total}")
"""


class PythonStages(unittest.TestCase):
    def setUp(self) -> None:
        self.work = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.environment = {"PATH": os.environ["PATH"], "XDG_STATE_HOME": str(self.work), "TMPDIR": str(self.work)}

    def test_state_and_output_are_exact_after_a_crash(self) -> None:
        python = {"op": "exec", "protocol": "framed", "env": {"PYTHONPATH": str(ROOT / "python")}}
        stages = [
            {"name": "numbers", "command": [sys.executable, "-Bc", NUMBERS], **python},
            {"name": "sum", "from": "numbers", "command": [sys.executable, "-Bc", SUM], **python},
            {"name": "out", "from": "sum", "op": "write", "path": "out"},
        ]
        job = {"name": "sum", "checkpoint": {"interval": "50ms", "dir": "state"}, "stages": stages}
        (self.work / "job.yaml").write_text(json.dumps(job))
        subprocess.run([PENSTOCK, "run", "job.yaml"], cwd=self.work, env=self.environment, check=True, timeout=120)
        lines = [line for part in (self.work / "out").glob("part-*") for line in part.read_text().splitlines()]
        self.assertCountEqual(lines, [*map(str, range(3000)), f"sum {sum(range(3000))}"])
        self.assertEqual((self.work / "starts").read_text().split(), ["False", "True"])

    def test_outside_a_framed_stage_the_module_says_so(self) -> None:
        program = [sys.executable, "-Bc", "import penstock; penstock.Stage()"]
        result = subprocess.run(program, cwd=ROOT / "python", capture_output=True, text=True, check=False)
        self.assertIn("`protocol: framed`", result.stderr)

    @unittest.skipIf(shutil.which("nvidia-smi"), "it would claim this host's real cards")
    def test_the_digits_example_uses_a_card_of_each_agent(self) -> None:
        environment = {**self.environment, "PENSTOCK_BIN": PENSTOCK, "PYTHONDONTWRITEBYTECODE": "1"}
        printed = subprocess.check_output([ROOT / "examples/digits/run"], env=environment, text=True, timeout=170)
        self.assertEqual(len(set(re.findall(r"held +pid (\d+)", printed))), 2, printed)
        scores = re.findall(r"^GPU (\d), NumPy on the CPU: (right|wrong)\t(\d+)$", printed, re.MULTILINE)
        self.assertEqual({card for card, _, _ in scores}, {"0", "1"}, printed)
        self.assertEqual(sum(int(count) for _, _, count in scores), 797)
        self.assertGreater(sum(int(count) for _, verdict, count in scores if verdict == "right"), 0.9 * 797)

    def test_a_command_has_the_terminal_and_gets_ctrl_c_once(self) -> None:
        program = """
import signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print("read", input(), flush=True)
signal.sigwait([signal.SIGINT])
raise SystemExit(9 if signal.sigtimedwait([signal.SIGINT], 0.5) else 4)
"""
        pid, terminal = pty.fork()
        if pid == 0:
            os.execve(PENSTOCK, ["penstock", "exec", "--", sys.executable, "-c", program], self.environment)
        self.addCleanup(os.close, terminal)
        os.write(terminal, b"typed\n")
        shown = b""
        while b"read typed" not in shown:
            shown += os.read(terminal, 1000)
        os.write(terminal, b"\x03")
        self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), 4)


if __name__ == "__main__":
    unittest.main()
