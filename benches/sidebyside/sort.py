"""The external sort."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from . import inputs, penstock
from .common import CORES, MIB, Options, Row, run


def beside_gnu_sort(options: Options) -> Iterator[Row]:
    """Sorts 1 GiB of lines in a tenth as much memory, beside `LC_ALL=C sort`."""
    source, budget_mib = inputs.random_lines(options), max(options.sort_mib // 10, 4)
    # Reading it once puts it in the page cache for both.
    _digest([source])
    with options.scratch() as directory:
        flags = [f"--buffer-size={budget_mib}M", f"--parallel={CORES}", f"--temporary-directory={directory}"]
        theirs = run(["sort", *flags, "--output", directory / "out", source], env={"LC_ALL": "C"})
        expected = _digest([directory / "out"])
    with options.scratch() as directory:
        parameters = {"input": source, "output": directory / "out", "managed": f"{budget_mib}m"}
        ours, summary = penstock.run_job(options, penstock.job_command(options, "sort", parameters))
        if _digest(sorted((directory / "out").glob("part-*"))) != expected:
            raise AssertionError("Penstock's output differs from sort's")
    name = f"Sort of {options.sort_mib} MiB in {budget_mib} MiB"
    yield Row(name, "s", ours.seconds, "sort", theirs.seconds, lower_is_better=True, goal=1, details=summary["stages"])
    yield Row(f"{name}: peak memory", "MiB", ours.peak_rss_mib, "sort", theirs.peak_rss_mib, lower_is_better=True)


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            while chunk := file.read(MIB):
                digest.update(chunk)
    return digest.hexdigest()
