#!/usr/bin/env python3
"""Penstock's network stack against Flink's own, with each as producer and as consumer. Needs a JDK 17."""

import contextlib
import os
import struct
import subprocess
import tempfile
import unittest
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lib.netperf import FLINK, PENSTOCK, Run

NO_EXCLUSIVE_BUFFERS = "-Dtaskmanager.network.memory.read-buffer.required-per-gate.max=1"
SHORT_PARKING = "-Dtaskmanager.network.partition-request-timeout=300ms"


def setUpModule() -> None:
    # These JVMs live for a second or two, so the optimising compiler only takes time from them.
    os.environ.setdefault("PEER_JAVA_OPTS", "-XX:TieredStopAtLevel=1")


def checksum(producers: int, indexes: Sequence[int], size: int) -> str:
    """The workload's checksum, worked out by neither end."""
    ramp = bytes(range(256)) * (size // 256 + 2)
    payloads = (
        struct.pack(">Q", p << 48 | i) + ramp[(31 * i + 17 * p + 8) % 256 :][: size - 8]
        for p in range(producers)
        for i in indexes
    )
    return f"{sum(map(zlib.crc32, payloads)):016x}"


class Exchanges:
    """The cases, which both directions run."""

    producer: Sequence[str]
    consumer: Sequence[str]

    def exchange(
        self,
        *,
        producers: int = 2,
        subpartitions: int = 3,
        records: int = 6000,
        size: int = 100,
        both: str = "",
        produce: str = "",
        consume: str = "",
    ) -> dict[str, Any]:
        load = f"--producers {producers} --subpartitions {subpartitions} --records {records} --size {size} {both}"
        with (
            Run(self.producer, "produce", load, produce) as producer,
            Run(self.consumer, "consume", load, consume, f"--connect 127.0.0.1:{producer.port()}") as consumer,
        ):
            received, sent = consumer.result(), producer.result()
        expected = (producers * records, checksum(producers, range(records), size))
        self.assertEqual((sent["count"], sent["checksum"]), expected)
        self.assertEqual((received["count"], received["checksum"]), expected)
        return received

    def failure(self, produce: str, consume: str) -> str:
        with (
            Run(self.producer, "produce", produce) as producer,
            Run(self.consumer, "consume", consume, f"--connect 127.0.0.1:{producer.port()}") as consumer,
        ):
            return consumer.result(exit_code=1)["error"]

    def test_defaults(self) -> None:
        received = self.exchange(producers=1, subpartitions=1, records=1000)
        self.assertEqual(received["checksum"], "000001f43856db90")
        events = {"EndOfOutputChannelStateEvent": 1, "EndOfData": 1, "EndOfPartitionEvent": 1}
        self.assertEqual(received["events"], events)
        fields = (
            "status count checksum events buffers largest_buffer partition_not_found seconds records_per_s mib_per_s"
        )
        self.assertCountEqual(received, fields.split())

    def test_no_records_and_no_recovery_event(self) -> None:
        received = self.exchange(records=0, both="--seed 77 --attempt 3", produce="--no-recovery-event")
        self.assertEqual(received["events"], {"EndOfData": 6, "EndOfPartitionEvent": 6})

    def test_aligned_barriers_with_watermarks_and_strings(self) -> None:
        events = self.exchange(both="--barrier-every 500 --watermark-every 70 --format string")["events"]
        self.assertEqual(events["CheckpointBarrier.ALIGNED"], 6 * 12)
        self.assertEqual(events["Watermark"], 6 * (6000 // 70 + 1))

    def test_unaligned_barriers_overtake_a_slow_consumer_in_mid_record(self) -> None:
        events = self.exchange(
            records=900,
            size=5000,
            both="--barrier-every 100",
            produce="--barrier-mode unaligned",
            consume="--delay-us 2000",
        )["events"]
        self.assertEqual(events["CheckpointBarrier.UNALIGNED"], 6 * 9)
        self.assertGreater(events["barriers_that_overtook"], 0)

    def test_timeoutable_barriers_are_announced_and_never_flushed_data_precedes_them(self) -> None:
        events = self.exchange(both="--barrier-every 1000", produce="--barrier-mode timeoutable --flush-ms -1")[
            "events"
        ]
        self.assertEqual((events["CheckpointBarrier.ALIGNED"], events["EventAnnouncement"]), (6 * 6, 6 * 6))

    def test_at_least_once_barriers_and_a_flush_for_each_small_record(self) -> None:
        flags = "--barrier-mode at-least-once --flush-ms 0"
        events = self.exchange(size=8, both="--barrier-every 1000 --watermark-every 1", produce=flags)["events"]
        self.assertEqual(events["CheckpointBarrier.AT_LEAST_ONCE"], 6 * 6)

    def test_records_larger_than_the_whole_window(self) -> None:
        self.exchange(records=6, size=3_000_000, both="--barrier-every 2", produce="--flush-ms 1")

    def test_no_exclusive_buffers_on_100_channels_with_barriers(self) -> None:
        self.exchange(
            producers=100,
            subpartitions=1,
            records=300,
            size=300,
            both="--barrier-every 100",
            consume=NO_EXCLUSIVE_BUFFERS,
        )

    def test_no_exclusive_buffers_with_unaligned_barriers(self) -> None:
        self.exchange(both="--barrier-every 700", produce="--barrier-mode unaligned", consume=NO_EXCLUSIVE_BUFFERS)

    def test_a_hundred_gates_on_one_connection(self) -> None:
        self.exchange(subpartitions=100, records=20_000, both="--barrier-every 5000 -Dtaskmanager.numberOfTaskSlots=2")

    def test_debloating_shrinks_the_buffers_of_a_slow_consumer(self) -> None:
        received = self.exchange(
            producers=1,
            subpartitions=1,
            records=3000,
            both="-Dtaskmanager.network.memory.buffer-debloat.target=50ms -Dtaskmanager.memory.segment-size=4kb",
            produce="--flush-ms -1",
            consume="--debloat --delay-us 1000",
        )
        full_buffers = 3000 * 109 // 4096 + 1
        self.assertGreater(received["buffers"], 2 * full_buffers)

    def test_a_smaller_segment_at_the_producer(self) -> None:
        received = self.exchange(produce="-Dtaskmanager.memory.segment-size=4kb --flush-ms -1")
        self.assertEqual(received["largest_buffer"], 4096)

    def test_a_late_partition_is_asked_for_again(self) -> None:
        # The consumer's patience must outlast the delay, and the delay a JVM's start on a busy machine.
        patience = "-Dtaskmanager.network.request-backoff.max=60000"
        received = self.exchange(both=SHORT_PARKING, produce="--register-delay-ms 10000", consume=patience)
        self.assertGreater(received["partition_not_found"], 0)

    def test_a_partition_that_never_comes_is_an_error(self) -> None:
        impatience = "-Dtaskmanager.network.request-backoff.max=300"
        error = self.failure(SHORT_PARKING, f"--attempt 1 {SHORT_PARKING} {impatience}")
        self.assertIn("not found", error)

    def test_the_producers_words_reach_the_consumer(self) -> None:
        self.assertRegex(self.failure("", "--subpartitions 8 --range 7"), "(?i)subpartition")

    def test_a_different_workload_is_noticed(self) -> None:
        self.assertIn("wrong payload", self.failure("--size 100", "--size 101"))

    def test_consumers_of_both_kinds_share_a_producer(self) -> None:
        load = "--producers 2 --subpartitions 4 --records 4000 --barrier-every 1000"
        with Run(self.producer, "produce", load) as producer:
            load += f" --connect 127.0.0.1:{producer.port()}"
            with Run(FLINK, "consume", load, "--range 0") as one, Run(PENSTOCK, "consume", load, "--range 1-3") as rest:
                self.assertEqual(one.result()["checksum"], checksum(2, range(0, 4000, 4), 100))
                self.assertEqual(rest.result()["checksum"], checksum(2, [i for i in range(4000) if i % 4], 100))
            self.assertEqual(producer.result()["count"], 8000)

    def test_a_blocking_result_is_read_by_range_more_than_once(self) -> None:
        # More than the producer's 16 MiB of buffers, so that the file has several regions.
        records, size = 6000, 3000
        load = f"--blocking --producers 2 --subpartitions 5 --records {records} --size {size}"
        with Run(self.producer, "produce", load) as producer:
            load += f" --connect 127.0.0.1:{producer.port()}"
            for first, last, flags in [(0, 4, ""), (1, 3, NO_EXCLUSIVE_BUFFERS), (4, 4, "")]:
                with Run(self.consumer, "consume", load, f"--range {first}-{last}", flags) as consumer:
                    received = consumer.result()
                indexes = [i for i in range(records) if first <= i % 5 <= last]
                self.assertEqual(received["count"], 2 * len(indexes))
                self.assertEqual(received["checksum"], checksum(2, indexes, size))
            self.assertEqual(producer.result()["checksum"], checksum(2, range(records), size))

    def test_mutual_tls_admits_only_a_trusted_peer(self) -> None:
        with tempfile.TemporaryDirectory() as directory:
            ours, theirs = (make_keystore(Path(directory, name)) for name in ("ours.p12", "theirs.p12"))
            self.exchange(both=f"--barrier-every 1000 {tls_flags(ours, ours)}")
            self.failure(tls_flags(ours, ours), tls_flags(theirs, ours))


def make_keystore(path: Path) -> Path:
    """One self-signed key for both ends. A Flink consumer insists that it names the producer's host."""
    options = "-genkeypair -alias internal -dname CN=flink.internal -keyalg RSA -storetype PKCS12 -storepass secret"
    options += " -ext SAN=dns:localhost,ip:127.0.0.1"
    subprocess.run(["keytool", *options.split(), "-keystore", path], check=True, capture_output=True)
    return path


def tls_flags(keystore: Path, truststore: Path) -> str:
    passwords = dict.fromkeys(("keystore-password", "key-password", "truststore-password"), "secret")
    settings = {"enabled": "true", "keystore": keystore, "truststore": truststore, **passwords}
    return " ".join(f"-Dsecurity.ssl.internal.{key}={value}" for key, value in settings.items())


class PenstockToFlink(Exchanges, unittest.TestCase):
    producer, consumer = PENSTOCK, FLINK


class FlinkToPenstock(Exchanges, unittest.TestCase):
    producer, consumer = FLINK, PENSTOCK


class Twins(unittest.TestCase):
    def test_bench_reports_the_same_fields(self) -> None:
        with contextlib.ExitStack() as stack:
            flags = "--producers 2 --channels 3 --size 100 --flush-ms 1 --warmup 0 --seconds 1 --timeout 120"
            ours, theirs = (stack.enter_context(Run(program, "bench", flags)).result() for program in (PENSTOCK, FLINK))
        self.assertCountEqual(ours, theirs)

    def test_both_time_out_with_exit_code_3(self) -> None:
        for program in (PENSTOCK, FLINK):
            with Run(program, "produce", "--timeout 1") as producer:
                self.assertEqual(producer.exit_code(), 3)


if __name__ == "__main__":
    unittest.main()
