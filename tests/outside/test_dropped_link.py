#!/usr/bin/env python3
"""A link that silently drops every packet, between two network namespaces. Needs iproute2, nft and user namespaces."""

import contextlib
import json
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from lib.agents import TOKEN, Agent, defines, wait_for
from lib.netperf import PENSTOCK, Run

# A link is given up after 1 + 2 × 1 seconds of silence.
GIVE_UP_SECONDS = 3
KEEP_ALIVE_KEYS = {
    f"taskmanager.network.netty.client.tcp.{key}": value
    for key, value in [("keepIdleSec", 1), ("keepCount", 2), ("keepIntervalSec", 1)]
}
KEEP_ALIVE = " ".join(defines(KEEP_ALIVE_KEYS))
# Far above that for a busy machine's sake, and still below the default of 30 s, so the keys must have had their effect.
PATIENCE_SECONDS = 20
PRODUCER_ADDRESS, CONSUMER_ADDRESS = "192.0.2.1", "192.0.2.2"


class Host:
    """A network namespace, which lasts as long as the process that holds it."""

    def __init__(self, stack: contextlib.ExitStack, unshare: list[str]) -> None:
        holder = subprocess.Popen([*unshare, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        stack.enter_context(holder)
        # Once it echoes, it is inside.
        holder.stdin.write(b"\n")
        assert holder.stdout.read(1), "cannot make a network namespace"
        self.pid = holder.pid
        self.enter = ["nsenter", f"--target={self.pid}", "--user", "--net", "--preserve-credentials"]

    def run(self, command: str, script: str = "") -> str:
        return subprocess.check_output([*self.enter, *command.split()], input=script, text=True)

    def drop_all_packets(self) -> None:
        self.run(
            "nft -f -",
            "table inet cut { chain input { type filter hook input priority 0; policy drop; iif lo accept; }; }\n",
        )

    def wait_until_quiet(self) -> None:
        """Waits until its connection has carried data, and then none for a while."""
        deadline, before = time.monotonic() + 60, None
        while time.monotonic() < deadline:
            totals = [word for word in self.run("ss --tcp --info").split() if word.startswith("bytes_")]
            if any(word.startswith("bytes_received") for word in totals) and totals == before:
                return
            before = totals
            time.sleep(0.5)
        raise AssertionError("the connection never went quiet")


class HostedAgent(Agent):
    """An agent whose API is reached from inside its namespace."""

    def request(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        curl = ["curl", "--silent", "--noproxy", "*", "--write-out", "%{http_code}", "--oauth2-bearer", TOKEN]
        data = [] if body is None else ["--data-binary", json.dumps(body)]
        answer = subprocess.check_output([*self.enter, *curl, "--request", method, *data, self.url + path])
        return int(answer[-3:]), answer[:-3]

    def deploy(self, **task: object) -> None:
        names = dict.fromkeys(["slot", "job_id", "job_name", "vertex_id", "name"], "a")
        self.request("PUT", "/v1/slots/a")
        status, body = self.request(
            "PUT", "/v1/tasks/a", {"subtask": 0, "parallelism": 1, "key_groups": 1} | names | task
        )
        assert status == 201, body

    def network_use(self) -> tuple[int, int]:
        """The segments that are reserved, and the bytes of those that hold data."""
        overview = self.get("/v1/overview")
        network, parts = overview["info"]["network"], {part["name"]: part for part in overview["memory"]}
        return network["total_segments"] - network["unreserved_segments"], parts["network"]["used"]


class DroppedLink(unittest.TestCase):
    def setUp(self) -> None:
        self.stack = self.enterContext(contextlib.ExitStack())
        self.near = Host(self.stack, ["unshare", "--user", "--map-root-user", "--net"])
        self.far = Host(self.stack, [*self.near.enter, "unshare", "--net"])
        self.near.run(f"ip link add name wire type veth peer name wire netns {self.far.pid}")
        for host, address in [(self.near, PRODUCER_ADDRESS), (self.far, CONSUMER_ADDRESS)]:
            host.run("ip -batch -", f"address add {address}/24 dev wire\nlink set dev wire up\nlink set dev lo up\n")

    def start(self, load: str, delay_seconds: float) -> tuple[Run, Run]:
        producer = Run([*self.near.enter, *PENSTOCK], "produce", load, KEEP_ALIVE, f"--bind {PRODUCER_ADDRESS}")
        flags = f"--connect {PRODUCER_ADDRESS}:{self.stack.enter_context(producer).port()}"
        flags += f" --delay-us {int(delay_seconds * 1e6)}"
        return producer, self.stack.enter_context(Run([*self.far.enter, *PENSTOCK], "consume", load, KEEP_ALIVE, flags))

    def check_that_both_ends_fail(self, load: str) -> None:
        ends = self.start(load, delay_seconds=0.2)
        self.far.wait_until_quiet()
        self.assertTrue(all(end.is_running() for end in ends))
        self.near.drop_all_packets()
        self.far.drop_all_packets()
        dropped = time.monotonic()
        for end in ends:
            self.assertRegex(end.result(exit_code=1)["error"], "connection.*timed out")
        self.assertLess(time.monotonic() - dropped, PATIENCE_SECONDS)

    def test_both_ends_fail_when_the_link_was_idle(self) -> None:
        # All has been sent, and the producer waits to hear that it has been processed.
        self.check_that_both_ends_fail("--records 1000 --size 8")

    def test_both_ends_fail_when_the_producer_had_no_credit(self) -> None:
        # The consumer needs minutes for one buffer.
        self.check_that_both_ends_fail("--records 1000000 --size 8")

    def test_both_tasks_give_their_buffers_back_while_their_slots_are_held(self) -> None:
        directory, ends = Path(self.stack.enter_context(tempfile.TemporaryDirectory())), []
        for host, address in [(self.near, PRODUCER_ADDRESS), (self.far, CONSUMER_ADDRESS)]:
            ends.append(HostedAgent(directory, address, {**KEEP_ALIVE_KEYS, "taskmanager.host": address}, host.enter))
            self.stack.callback(ends[-1].kill)
        producer, consumer = ends
        output = {"from": "a", "partition": "ab" * 60, "exchange": "pipelined", "by": "forward"}
        producer.deploy(
            stages=[{"name": "a", "op": "generate"}], outputs=[output | {"subpartitions": 1, "key_groups": 1}]
        )
        channel = {"partition": output["partition"], "first": 0, "last": 0, "address": producer.get("/v1/info")["data"]}
        slow = {"name": "a", "op": "throttle", "settings": {"rate": 1}}
        consumer.deploy(stages=[slow], inputs=[{"exchange": "pipelined", "channels": [channel]}])
        self.far.wait_until_quiet()
        self.assertTrue(all(min(end.network_use()) > 0 for end in ends))
        self.near.drop_all_packets()
        self.far.drop_all_packets()
        for end in ends:
            failure = wait_for("a failure", lambda end=end: end.get("/v1/tasks")[0]["failure"], PATIENCE_SECONDS)
            self.assertRegex(failure["message"], "connection.*timed out")
            wait_for("the buffers", lambda end=end: end.network_use() == (0, 0))
            self.assertEqual(len(end.get("/v1/slots")), 1)

    def test_a_slow_peer_is_kept(self) -> None:
        # Each record is larger than the window, so the producer has no credit while the consumer pauses.
        producer, consumer = self.start("--records 2 --size 2000000", delay_seconds=2 * GIVE_UP_SECONDS)
        self.assertEqual(consumer.result()["checksum"], producer.result()["checksum"])


if __name__ == "__main__":
    unittest.main()
