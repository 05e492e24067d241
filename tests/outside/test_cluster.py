"""Agents under a stock Flink JobManager. All cases share one cluster, and leave it as they found it."""

import os
import re
import shutil
import signal
import unittest
from collections import Counter

from lib.cluster import AGENTS, HOSTS, REST, Cluster, run, wait_for
from lib.cluster_case import ENDLESS, ClusterCase
from lib.netperf import PENSTOCK_BIN, PROJECT

MIB = 1 << 20
BRIDGE = PROJECT / "flink/bridge"

# `words` has no group, and is followed by an edge of each kind. The job needs both agents. Flink places slots in any
# order, so the cores are such that no choice of the others leaves the agent with the GPU too few for `card`.
ALL_EDGES = """
groups:
  near: {cpu: 0.25, heap: 16m}
  counting: {cpu: 1.3, heap: 16m, managed: 16m}
  card: {cpu: 0.05, heap: 16m, managed: 16m, gpu: 1}
stages:
  - {name: lines, op: read, path: input, parallelism: 2}
  - {name: words, op: words, from: lines}
  - {name: near, op: words, from: words, by: forward, group: near}
  - {name: far, op: words, from: near, by: rebalance, parallelism: 3}
  - {name: counts, op: count, from: far, by: hash, group: counting}
  - {name: out, op: write, from: counts, path: counts}
  - {name: copies, op: words, from: words, by: broadcast, parallelism: 2, group: near}
  - {name: twice, op: count, from: copies, parallelism: 1, group: card}
  - {name: out-twice, op: write, from: twice, path: twice}
"""


def setUpModule():
    ClusterCase.cluster = Cluster()
    unittest.addModuleCleanup(ClusterCase.cluster.close)
    ClusterCase.cluster.open()


class Jobs(ClusterCase):
    def count_over_all_edges(self, head):
        self.feed(3000)
        text = self.output(self.start(head + ALL_EDGES, "--summary", "summary.json"))
        self.assert_counts()
        self.assert_counts("twice", times=2)
        summary = self.summary()
        self.assertEqual((summary["status"], summary["restarts"]), ("finished", 0), text)
        self.assertEqual(summary["stages"]["words"], {"records_in": 3000, "records_out": 30000, "spilled_bytes": 0})
        self.assertEqual(summary["stages"]["twice"]["records_in"], 60000)
        return summary

    def test_streaming_ends_with_a_checkpoint(self):
        summary = self.count_over_all_edges("checkpoint: {interval: 2s, dir: state}")
        self.assertTrue(summary["checkpoints"])

    def test_batch_releases_its_results(self):
        self.count_over_all_edges("mode: batch")
        wait_for("released results", lambda: not any(self.cluster.agent(name, "partitions") for name in AGENTS))

    def test_blocking_edge_beside_a_pipelined_one(self):
        self.feed()
        job = """
        stages:
          - {name: lines, op: read, path: input, parallelism: 2}
          - {name: early, op: words, from: lines}
          - {name: late, op: words, from: lines, exchange: blocking}
          - {name: counts, op: count, from: [early, late]}
          - {name: out, op: write, from: counts, path: counts}
        """
        self.output(self.start(job))
        self.assert_counts(times=2)

    def test_slots_have_their_groups_profile_and_ctrl_c_cancels(self):
        job = """
        groups: {card: {cpu: 0.3, heap: 100m, off-heap: 10m, managed: 20m, gpu: 1}}
        stages:
          - {name: numbers, op: generate, rate: 1000, group: card}
          - {name: out, op: discard, from: numbers, by: rebalance}
        """
        client = self.start(job, "--summary", "summary.json")
        task = wait_for("a task", lambda: self.cluster.agent("a", "tasks"))[0]
        [slot] = self.cluster.agent("a", "slots")
        self.assertGreater(slot["profile"].pop("network"), 0)
        sizes = {"task_heap": 100 * MIB, "task_off_heap": 10 * MIB, "managed": 20 * MIB}
        self.assertEqual(slot["profile"], {"cpu_cores": 0.3, **sizes, "external": {"gpu": 1}})
        self.assertEqual(slot["external"], {"gpu": ["5"]})
        worker = self.cluster.workers()["a"]
        self.assertEqual(f"{HOSTS['a']}:{worker['dataPort']}", self.cluster.agent("a", "info")["data"])
        self.assertEqual((worker["totalResource"]["cpuCores"], worker["freeResource"]["cpuCores"]), (4, 3.7))

        def counted():
            source, sink = (vertex["metrics"] for vertex in self.cluster.rest(f"/jobs/{task['job_id']}")["vertices"])
            return source["write-records"] and sink["read-records"] and sink["accumulated-idle-time"]

        wait_for("record counts in Flink", counted)
        client.send_signal(signal.SIGINT)
        self.output(client, 130)
        self.assertEqual(self.summary()["status"], "cancelled")
        self.wait_for_state(task["job_id"], "CANCELED")

    def test_flinks_commands_and_a_moved_savepoint_at_another_parallelism(self):
        job = self.start_endless()
        self.assertRegex(self.flink("list"), f"{job} : job .RUNNING")
        self.assertIn("is running", self.output(self.start(ENDLESS), 2))
        self.assertTrue((self.path_in(self.flink("savepoint", job, self.dir / "first")) / "_metadata").exists())
        self.feed()
        savepoint = self.path_in(self.flink("stop", "--savepointPath", self.dir / "second", job))
        self.assertEqual(self.lines("counts"), [])
        shutil.move(savepoint, self.dir / "moved 100%")

        job = self.detach(ENDLESS, "--from-savepoint", "moved 100%", "-p", "readers=3", "-p", "counters=2")
        self.feed()
        self.wait_until_all_is_seen()
        self.flink("cancel", job)
        self.wait_for_state(job, "CANCELED")
        # The same command goes on from the checkpoint that the cancelled job left.
        self.finish_endless(self.detach(ENDLESS, "-p", "counters=4"))

    def test_what_cannot_work_is_refused_up_front(self):
        known = self.cluster.rest("/jobs")
        source = "stages: [{name: s, op: generate, group: g, parallelism: %d}, {name: t, op: discard, from: s}]"
        for job, reason in [
            ("groups: {g: {cpu: 1, heap: 1m, gpu: 2}}\n" + source % 1, "group `g` fits no agent.*gpu is short by 1"),
            ("groups: {g: {cpu: 1, heap: 1g}}\n" + source % 3, "task_heap is short"),
            ("stages: [{name: s, op: read, path: '-'}, {name: t, op: discard, from: s}]", "standard input"),
        ]:
            self.assertRegex(self.output(self.start(job), 2), reason)
        self.assertEqual(self.cluster.rest("/jobs"), known)

    def test_a_job_that_cannot_start_says_why(self):
        self.assertIn("nowhere", self.output(self.start(ENDLESS, "--from-savepoint", "nowhere"), 1))
        self.feed()
        (self.dir / "seen").mkdir()
        (self.dir / "seen/part-0").touch()
        # No restart can cure this, so the job ends although it is checkpointed.
        self.assertRegex(self.output(self.start(ENDLESS), 1), "error: agent .: .*output of an earlier run")


class Failures(ClusterCase):
    def test_a_task_fails_amid_unaligned_checkpoints(self):
        job = self.start_endless("-p", "unaligned=true")
        self.feed(1500)

        def has_data_in_flight():
            return self.cluster.rest(f"/jobs/{job}/checkpoints")["latest"]["completed"]["persisted_data"]

        wait_for("data in flight", has_data_in_flight)
        (self.dir / "break").touch()
        self.feed()
        self.wait_for_failure(job, "agent .: .*fragile.* 7")
        self.finish_endless(job)

    def test_an_agent_is_killed(self):
        job = self.start_endless()
        self.cluster.kill("b")
        self.cluster.start_agent("b")
        self.finish_endless(job)
        self.assertTrue(self.failures(job))

    def test_an_agent_is_frozen(self):
        job = self.start_endless()
        self.cluster.processes["a"].send_signal(signal.SIGSTOP)
        try:
            self.cluster.wait_for_agents("b")
        finally:
            self.cluster.processes["a"].send_signal(signal.SIGCONT)
        self.finish_endless(job)
        self.assertIn("without contact", self.failures(job))

    def test_the_bridge_is_killed_and_leases_run_out(self):
        job = self.start_endless()
        self.cluster.kill("bridge")
        for name in AGENTS:
            wait_for("free slots", lambda name=name: not self.cluster.agent(name, "slots"))
            self.assertEqual(self.cluster.agent(name, "tasks"), [])
        self.cluster.start_bridge()
        self.finish_endless(job)

    def test_a_blocking_result_is_lost(self):
        self.feed()
        job = """
        mode: batch
        groups: {card: {cpu: 1, heap: 16m, gpu: 1}}
        stages:
          - {name: lines, op: read, path: input, group: card}
          - {name: words, op: words, from: lines}
          - {name: wait, op: exec, command: [sh, -c, "until [ -e go ]; do sleep 0.1; done"]}
          - {name: counts, op: count, from: [words, wait], group: default}
          - {name: out, op: write, from: counts, path: counts}
        """
        job = self.detach(job)

        def producer():
            return next(each for each in self.cluster.rest(f"/jobs/{job}")["vertices"] if "lines" in each["name"])

        wait_for(
            "the result", lambda: self.cluster.rest(f"/jobs/{job}")["vertices"] and producer()["status"] == "FINISHED"
        )
        self.cluster.kill("a")
        self.cluster.start_agent("a")
        (self.dir / "go").touch()
        self.wait_for_state(job, "FINISHED")
        self.assert_counts()
        self.assertGreater(self.cluster.rest(f"/jobs/{job}/vertices/{producer()['id']}")["subtasks"][0]["attempt"], 0)

    def test_a_slot_is_refused_until_local_work_ends(self):
        self.feed()
        self.cluster.agent("a", "slots/local", {"profile": {"external": {"gpu": 1}}}, "PUT")
        try:
            job = self.detach("checkpoint: {interval: 1s, dir: state}" + ALL_EDGES)
            self.wait_for_failure(job, "agent a: it refused the slot: .*gpu")
        finally:
            self.cluster.agent("a", "slots/local", method="DELETE")
        self.wait_for_state(job, "FINISHED")
        self.assert_counts()

    def test_directories_that_an_agent_does_not_share(self):
        def hide(name):
            (self.dir / name).mkdir(exist_ok=True)
            run(*self.cluster.on("b"), "mount", "-t", "tmpfs", "private", self.dir / name)

        hide("state")
        self.feed()
        job = self.detach(ENDLESS)
        self.wait_for_failure(job, "the agent cannot write to .*/state/")
        run(*self.cluster.on("b"), "umount", self.dir / "state")
        self.wait_until_all_is_seen()

        hide("private")
        failures = self.failures(job)
        refusal = self.savepoint(job, "savepoints", {"target-directory": f"file:{self.dir}/private"})
        self.assertIn("agent b: the agent cannot write to", refusal["failure-cause"]["stack-trace"])
        self.finish_endless(job)
        self.assertEqual(self.failures(job), failures)


class Bridges(ClusterCase):
    def test_the_agents_file_is_followed_and_a_second_bridge_is_lost_alone(self):
        cluster = self.cluster
        self.addCleanup(cluster.list_agents, *AGENTS.values())
        cluster.list_agents("a b c")
        wait_for("a complaint", lambda: "agents:2: expected NAME=VALUE" in cluster.log("bridge").read_text())
        self.assertEqual(sorted(cluster.workers()), ["a", "b"])

        (self.dir / "wrong").write_text("f" * 32)
        cluster.list_agents(f"{HOSTS['a']} share=0.5 gpu=1", f"{AGENTS['b']} token-file={self.dir}/wrong")
        wait_for("a refused token", lambda: "(see --token-file)" in cluster.log("bridge").read_text())
        cluster.wait_for_agents("a")
        shared = wait_for(
            "a share", lambda: [w for w in cluster.workers().values() if w["totalResource"]["cpuCores"] == 2]
        )
        self.assertEqual(shared[0]["totalResource"]["managedMemory"], 256)
        self.assertEqual(shared[0]["totalResource"]["extendedResources"]["gpu"], 1)

        cluster.list_agents(f"{HOSTS['a']} share=0.5 gpu=1")
        cluster.start_bridge("second", AGENTS["b"])
        cluster.wait_for_agents("a", "b")
        cluster.kill("second", signal.SIGTERM)
        cluster.wait_for_agents("a")
        self.assertEqual(cluster.workers()["a"]["id"], shared[0]["id"])
        cluster.list_agents(*AGENTS.values())
        wait_for("all of a", lambda: [w["totalResource"]["cpuCores"] for w in cluster.workers().values()] == [4, 4])

    def test_bad_settings_end_it_with_the_reason(self):
        start = [BRIDGE, "--config", self.cluster.conf, "--agent", AGENTS["a"]]
        for flags, reason in [
            (["-Djobmanager.scheduler=adaptive"], "adaptive scheduler"),
            (["--token-file", "missing"], "token file"),
            (["ftp://host"], "no agent's address"),
            (["--timeout"], "needs a value"),
        ]:
            self.assertIn(reason, self.output(self.command(*start, *flags), 2))
        (self.dir / "lib").mkdir()
        (self.dir / "lib/flink-dist-2.2.0.jar").touch()
        (self.dir / "job.yaml").write_text(ALL_EDGES)
        for command in start, [PENSTOCK_BIN, "run", "job.yaml", "--jobmanager", REST]:
            self.assertIn("made for Flink 2.3", self.output(self.command("env", f"FLINK_HOME={self.dir}", *command), 2))

    def test_mutated_lines_of_the_agents_file_are_taken_or_refused(self):
        path = f"{self.cluster.jar()}:{self.cluster.flink}/lib/*:{self.dir}"
        run("javac", "-proc:none", "-cp", path, "-d", self.dir, PROJECT / "tests/outside/java/AgentsFileMutations.java")
        accepted, refused = map(int, run("java", "-cp", path, "penstock.bridge.AgentsFileMutations").split())
        self.assertGreater(min(accepted, refused), 1000)

    def test_the_laptop_cluster_runs_a_job_and_ends(self):
        cluster = self.command("env", f"PENSTOCK_BIN={PENSTOCK_BIN}", PROJECT / "flink/local-cluster")
        self.addCleanup(cluster.wait)
        self.addCleanup(cluster.terminate)
        ready = cluster.stdout.readline()
        self.assertIn("Flink is at", ready)
        self.feed()
        job = [PROJECT / "examples/wordcount.yaml", "-p", "input=input", "-p", "output=counts"]
        self.output(self.command(PENSTOCK_BIN, "run", *job, "--jobmanager", "http://127.0.0.1:8081"))
        self.assert_counts()
        cluster.terminate()
        self.output(cluster)
        self.assertFalse(os.path.exists(re.search(r"Logs are in (\S+)\. ", ready)[1]))


class MixedJobs(ClusterCase):
    @classmethod
    def setUpClass(cls):
        cluster = cls.cluster
        script = [
            cluster.flink / "bin/taskmanager.sh",
            "start-foreground",
            f"-Dtaskmanager.host={HOSTS['taskmanager']}",
        ]
        cluster.start("taskmanager", "taskmanager", *script)
        cls.addClassCleanup(cluster.kill, "taskmanager")
        cls.jar = cluster.work / "job.jar"
        shutil.copy(cluster.jar(), cls.jar)
        sources = PROJECT / "flink/examples/MixedJob.java", PROJECT / "tests/outside/java/NativeStageCases.java"
        run("javac", "-proc:none", "-cp", f"{cls.jar}:{cluster.flink}/lib/*", "-d", cluster.work / "classes", *sources)
        run("jar", "--update", "--file", cls.jar, "-C", cluster.work / "classes", ".")
        wait_for("the TaskManager", lambda: cluster.rest("/overview")["taskmanagers"] == 3)

    def run_java(self, *arguments):
        checkpoints = [
            "-Dexecution.checkpointing.interval=300ms",
            f"-Dexecution.checkpointing.dir=file:{self.dir}/state",
        ]
        return self.flink("run", *checkpoints, *arguments)

    def test_watermarks_and_barriers_pass_a_native_stage_that_fails(self):
        submitted = self.run_java("-d", "-c", "MixedJob", self.jar, self.dir / "input", self.dir / "out")
        job = re.search(r"JobID (\w+)", submitted)[1]
        expected = Counter()

        def add_minutes(first, last):
            """Only a watermark closes a window of this endless job. The last line is the first of the next."""
            rows = [(second, [f"é{second % 7}", f"😀{second % 3}"]) for second in range(60 * first + 1, 60 * last + 1)]
            self.add_file("".join(f"{second}\t{' '.join(words)}\n" for second, words in rows))
            expected.update((second // 60, word) for second, words in rows for word in words)
            closed = sorted(f"{minute}\t{word}\t{n}" for (minute, word), n in expected.items() if minute < last)
            wait_for("closed windows", lambda: len(self.lines("out")) >= len(closed))
            self.assertEqual(sorted(self.lines("out")), closed)

        add_minutes(0, 50)
        tasks = [(name, task) for name in AGENTS for task in self.cluster.agent(name, "tasks")]
        self.assertEqual([task["name"] for _, task in tasks], ["words"] * 3)
        self.cluster.agent(tasks[0][0], f"slots/{tasks[0][1]['slot']}", method="DELETE")
        add_minutes(50, 100)
        self.assertTrue(self.failures(job))

    def test_bytes_pass_a_program_on_a_gpu_and_wrong_jobs_are_refused(self):
        printed = self.run_java("-c", "NativeStageCases", self.jar, self.dir / "out")
        self.assertEqual(sorted(self.lines("out")), [f"ké{n}-gpu5\t1000" for n in range(10)])
        for case, reason in {
            "unsized": "group other of Map has no resources",
            "inherited": "Map is a Java operator in penstock-words",
            "selector": "use NativeStage.keyBy",
            "global": "cannot route by GLOBAL",
            "type": "takes String or byte",
            "unkeyed": "counts by key",
            "adaptive": "adaptive scheduler",
            "batch": "only in streaming mode",
            "unaligned": "only aligned checkpoints",
        }.items():
            self.assertRegex(printed, f"(?m)^{case}: .*{reason}")
