"""The Debian package and its units, without installing them. deploy/trial/run does that, in qemu."""

import gzip
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from lib.showcase import PROJECT


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


class PackageTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        work = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.package = output(PROJECT / "deploy/debian/build", work).strip()
        cls.root = work / "root"
        output("dpkg-deb", "--raw-extract", cls.package, cls.root)

    def test_it_has_the_binary_manual_and_completions(self):
        version = output("dpkg-deb", "--field", self.package, "Version")
        self.assertEqual(output(self.root / "usr/bin/penstock", "--version"), f"penstock {version}")
        self.assertIn("libc6", output("dpkg-deb", "--field", self.package, "Depends"))
        self.assertIn(b"watch", gzip.decompress((self.root / "usr/share/man/man1/penstock-status.1.gz").read_bytes()))
        for path in ("man/man1/penstock.1.gz", "doc/penstock/service.md", "zsh/vendor-completions/_penstock"):
            self.assertGreater((self.root / "usr/share" / path).stat().st_size, 0)
        complete = 'source "$1"; COMP_WORDS=(penstock sta) COMP_CWORD=1; _penstock penstock sta; echo "$COMPREPLY"'
        script = self.root / "usr/share/bash-completion/completions/penstock"
        self.assertEqual(output("bash", "-c", complete, "bash", script), "status\n")

    def test_the_example_config_loads_without_a_warning_with_every_line_enabled_or_none(self):
        shipped = (self.root / "etc/penstock/config.yaml").read_text()
        lines = [line if line.startswith("# ") else line.removeprefix("#") for line in shipped.splitlines(True)]
        for text in (shipped, "".join(lines)):
            (self.root / "trial.yaml").write_text(text)
            command = [os.environ["PENSTOCK_BIN"], "resources", "--config", self.root / "trial.yaml"]
            result = subprocess.run(command, capture_output=True, text=True, check=False)
            self.assertEqual((result.returncode, result.stderr), (0, ""))

    def test_the_units_are_valid_and_hardened(self):
        for name in ("penstock.service", "penstock@.service"):
            text = (self.root / "lib/systemd/system" / name).read_text()
            self.assertEqual(text.count("%i"), 6 if "@" in name else 0)
            unit = self.root / name.replace("@", "@second")
            unit.write_text(text.replace("/usr/bin/", f"{self.root}/usr/bin/"))
            verify = ["systemd-analyze", "verify", "--man=no", "--recursive-errors=no", unit]
            self.assertNotIn("penstock", subprocess.run(verify, capture_output=True, text=True, check=True).stderr)
            output("systemd-analyze", "security", "--offline=true", "--threshold=40", unit)
