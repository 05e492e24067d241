"""Checkpoints under back pressure: producers of 100-byte records, and one consumer that takes 2,000 a second."""

import re
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass

from . import flink, penstock
from .common import Options, Row, Settings, definitions, http_get, started, wait_for

RATE = 2000
RECORD_BYTES = 100
# The first checkpoints come before the buffers have filled or shrunk.
NEWEST = 5


@dataclass(frozen=True)
class Variant:
    name: str
    producers: int
    # Debloating's target; 0 switches it off.
    target_ms: int = 0
    # The longest that the median may be, in targets.
    allowed_targets: float | None = None
    unaligned: bool = False
    flinks_policy: bool = False
    job: str = "backpressure"
    on_flink_too: bool = False

    def flink_settings(self) -> Settings:
        prefix = "taskmanager.network.memory.buffer-debloat"
        return {f"{prefix}.enabled": "true", f"{prefix}.target": f"{self.target_ms}ms"} if self.target_ms else {}

    def settings(self) -> Settings:
        return {**self.flink_settings(), **({"penstock.debloat.policy": "flink"} if self.flinks_policy else {})}


VARIANTS = [
    Variant("4 producers, no debloating", 4, on_flink_too=True),
    Variant("4 producers, debloating", 4, 1000, 1, on_flink_too=True),
    Variant("4 producers, debloating to 100 ms", 4, 100, 1),
    Variant("256 producers, debloating", 256, 1000, 1.25, on_flink_too=True),
    Variant("1000 producers, debloating", 1000, 1000, 1.25),
    Variant("union of a fast and a slow input, debloating", 4, 1000, 1.25, job="union"),
    Variant("4 producers, unaligned", 4, unaligned=True, on_flink_too=True),
]


def durations(options: Options) -> Iterator[Row]:
    """Median checkpoint duration under back pressure: plain, debloated and unaligned."""
    failures = []
    for variant in (variant for variant in VARIANTS if options.wants(variant.name)):
        try:
            yield from _measure(options, variant)
        except RuntimeError as failure:
            failures.append(failure)
    if failures:
        raise ExceptionGroup("some variants failed", failures)


def _measure(options: Options, variant: Variant) -> Iterator[Row]:
    ours = _on_penstock(options, variant)
    theirs = _on_flink(options, variant) if variant.on_flink_too and not options.no_flink else []
    name, median, details = (
        f"Checkpoint, {variant.name}",
        statistics.median(ours[-NEWEST:]),
        {"ms": ours, "flink_ms": theirs},
    )
    if variant.allowed_targets:
        allowed = variant.allowed_targets * variant.target_ms
        yield Row(name, "ms", median, "goal", allowed, lower_is_better=True, goal=1, details=details)
    if theirs or not variant.allowed_targets:
        other, goal = statistics.median(theirs[-NEWEST:]) if theirs else None, 2 if variant.unaligned else None
        yield Row(name, "ms", median, "Flink", other, lower_is_better=True, goal=goal, details=details)


def _on_penstock(options: Options, variant: Variant) -> list[float]:
    takes_seconds_each = not (variant.target_ms or variant.unaligned)
    seconds = options.job_seconds + (10 if takes_seconds_each else 0)
    with options.scratch() as directory:
        parameters = {"producers": variant.producers, "unaligned": str(variant.unaligned).lower(), "state": directory}
        command = [*penstock.job_command(options, variant.job, parameters), *definitions(variant.settings())]
        _, summary = penstock.run_job(options, [*command, "--for", f"{seconds}s"])
    if summary["restarts"] or not summary["checkpoints"]:
        raise RuntimeError(f"{variant.name}: the job restarted, or completed no checkpoint: {summary}")
    return [checkpoint["duration_ms"] for checkpoint in summary["checkpoints"]]


def _on_flink(options: Options, variant: Variant) -> list[float]:
    settings = {
        "taskmanager.numberOfTaskSlots": variant.producers,
        "execution.checkpointing.interval": "1s",
        "execution.checkpointing.unaligned.enabled": str(variant.unaligned).lower(),
        **variant.flink_settings(),
    }
    with flink.cluster(options, settings) as cluster:
        job = cluster.submit("backpressure", str(variant.producers), str(RATE), detached=True)

        def completed() -> list[float]:
            history = cluster.rest(f"/jobs/{job['jid']}/checkpoints")["history"]
            return [each["end_to_end_duration"] for each in reversed(history) if each["status"] == "COMPLETED"]

        wait_for(cluster.taskmanager, completed, pause=0.5)
        time.sleep(options.job_seconds + options.flink_warmup)
        return completed()


def in_flight(options: Options) -> Iterator[Row]:
    """Data in flight over time under both debloating policies, from the agent's /metrics."""
    for producers in (4, 256):
        for policy, flinks_policy in [("Penstock's policy", False), ("Flink's policy", True)]:
            variant = Variant(f"{producers} producers, {policy}", producers, 1000, flinks_policy=flinks_policy)
            if options.wants(variant.name):
                samples = _sample_in_flight(options, variant)
                settled = statistics.median(kib for _, kib in samples[len(samples) // 2 :])
                details = {"producers": producers, "policy": policy, "seconds_and_kib": samples}
                target = RATE * RECORD_BYTES / 1024
                yield Row(
                    f"In flight, {variant.name}",
                    "KiB",
                    settled,
                    "target",
                    target,
                    lower_is_better=True,
                    details=details,
                )


def _sample_in_flight(options: Options, variant: Variant) -> list[tuple[float, float]]:
    """Records sent and not yet received, wherever they wait, as payload."""
    settings = {"taskmanager.numberOfTaskSlots": variant.producers, **variant.settings()}
    with options.scratch() as directory, penstock.agent(options, settings) as agent:

        def counted(direction: str, metrics: str) -> float:
            return sum(
                map(float, re.findall(rf"^\w+_job_task_numRecords{direction}\{{.*\}} (\S+)$", metrics, re.MULTILINE))
            )

        def scrape() -> str:
            return http_get(f"{agent.url}/metrics", penstock.TOKEN)

        command = penstock.job_command(
            options, variant.job, {"producers": variant.producers, "state": directory}, [agent]
        )
        with started(command, env={"PENSTOCK_TOKEN": penstock.TOKEN}) as driver:
            wait_for(driver, lambda: counted("Out", scrape()))
            began, samples = time.monotonic(), []
            while (elapsed := time.monotonic() - began) < options.job_seconds:
                metrics = scrape()
                samples.append(
                    (round(elapsed, 2), (counted("Out", metrics) - counted("In", metrics)) * RECORD_BYTES / 1024)
                )
                time.sleep(0.1)
            if driver.poll() is not None:
                raise RuntimeError("the job ended early")
    return samples
