#!/usr/bin/env python3
"""Penstock and Flink's real discovery script respect each other's cards."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PENSTOCK = os.environ["PENSTOCK_BIN"]


class GpusWithFlink(unittest.TestCase):
    def setUp(self) -> None:
        home = subprocess.check_output([ROOT / "flink/get-flink"], text=True).strip()
        self.work = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.script = f"{home}/plugins/external-resource-gpu/nvidia-gpu-discovery.sh"
        self.file = self.work / "coordination"
        self.arguments = ["--enable-coordination-mode", "--coordination-file", str(self.file)]
        (self.work / "config.yaml").write_text(f"""
external-resources: gpu
external-resource.gpu.amount: 1
external-resource.gpu.driver-factory.class: org.apache.flink.externalresource.gpu.GPUDriverFactory
external-resource.gpu.param.discovery-script.path: plugins/external-resource-gpu/nvidia-gpu-discovery.sh
external-resource.gpu.param.discovery-script.args: {" ".join(self.arguments)}
penstock.gpu.lock-dir: {self.work}/locks
penstock.state-dir: {self.work}/state
""")
        self.environment = {
            "PATH": f"{ROOT}/tests/gpu/bin:{os.environ['PATH']}",
            "FLINK_HOME": home,
            "PENSTOCK_CONF_DIR": str(self.work),
            "FAKE_GPUS": "0 1 2",
        }

    def start(self, *command: str) -> subprocess.Popen[str]:
        process = subprocess.Popen(
            command, env=self.environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.enterContext(process)
        self.addCleanup(process.kill)
        return process

    def caller(self, *script: str) -> subprocess.Popen[str]:
        """A process that runs a discovery script as a TaskManager does, and stays."""
        return self.start("sh", "-c", '"$@" 2> /dev/null || echo refused; read -r _', "sh", *script, *self.arguments)

    def stock(self, amount: int) -> subprocess.Popen[str]:
        return self.caller(self.script, str(amount))

    def drop_in(self, amount: int) -> subprocess.Popen[str]:
        return self.caller(PENSTOCK, "gpu", "discover", str(amount))

    def command(self, amount: int) -> subprocess.Popen[str]:
        program = "echo $CUDA_VISIBLE_DEVICES; read -r _"
        return self.start(PENSTOCK, "exec", "--gpu", str(amount), "--", "sh", "-c", program)

    def answer(self, process: subprocess.Popen[str]) -> str:
        assert process.stdout
        return process.stdout.readline().strip()

    def test_each_passes_over_the_others_cards_and_takes_those_of_the_dead(self) -> None:
        holders = []
        for card, start in enumerate([self.stock, self.command, self.drop_in]):
            holders.append(start(1))
            self.assertEqual(self.answer(holders[-1]), str(card))
        self.assertEqual(self.file.read_text(), "".join(f"{n} {holder.pid}\n" for n, holder in enumerate(holders)))
        self.assertEqual(self.answer(self.stock(1)), "Could not get enough GPU resources.")
        self.assertEqual(self.answer(self.drop_in(1)), "refused")
        listed = subprocess.check_output([PENSTOCK, "gpu", "list"], env=self.environment, text=True)
        self.assertRegex(listed, rf"gpu 0 .* flink +pid {holders[0].pid}")

        for card, heir in enumerate([self.command, self.stock, self.stock]):
            holders[card].kill()
            holders[card].wait()
            self.assertEqual(self.answer(heir(1)), str(card))
        # The stock script has taken over two cards that were last Penstock's.
        self.assertEqual(self.answer(self.drop_in(1)), "refused")

    def test_a_card_that_is_given_back_is_free_for_flink_at_once(self) -> None:
        command = self.command(3)
        self.assertEqual(self.answer(command), "0,1,2")
        command.communicate("\n")
        self.assertEqual(self.file.read_text(), "")
        self.assertEqual(self.answer(self.stock(3)), "0,1,2")

    def test_a_mixed_race_grants_nothing_twice(self) -> None:
        self.environment["FAKE_GPUS"] = "0 1 2 3 4 5"
        for _ in range(15):
            # With dead owners listed, stock scripts double-grant among themselves.
            self.file.write_text("")
            racers = [start(1) for start in [self.stock, self.command, self.drop_in] * 2]
            self.assertEqual(sorted(map(self.answer, racers)), list("012345"))
            for racer in racers:
                racer.communicate("\n")


if __name__ == "__main__":
    unittest.main()
