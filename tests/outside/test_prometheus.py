"""The shipped scrape config, rules and dashboard, against promtool and a real Prometheus."""

import json
import re
import socket
import subprocess
import unittest
from urllib.parse import urlencode, urlsplit

from lib.showcase import PROJECT, Showcase, fetch, wait_for

SHIPPED = PROJECT / "deploy/prometheus"


def dashboard_queries():
    panels = json.loads((PROJECT / "deploy/grafana/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    return [query.replace("$instance", ".*").replace("$__rate_interval", "1m") for query in queries]


class PrometheusTest(unittest.TestCase):
    def test_the_rules_pass_their_tests_and_each_has_one(self):
        subprocess.run(["promtool", "check", "config", SHIPPED / "prometheus.yml"], check=True)
        subprocess.run(["promtool", "test", "rules", SHIPPED / "alerts.test.yml"], check=True)
        alerts = re.findall(r"alert: (\w+)", (SHIPPED / "alerts.yml").read_text())
        self.assertEqual(set(alerts), set(re.findall(r"alertname: (\w+)", (SHIPPED / "alerts.test.yml").read_text())))

    def test_every_query_returns_data_while_a_job_runs(self):
        host = self.enterContext(Showcase())
        host.start_agent()
        host.start_job()
        host.cut('odd "name" \\ é', managed="1m")
        config = (SHIPPED / "prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace("127.0.0.1:9249", urlsplit(host.metrics_url).netloc)
        (host.directory / "prometheus.yml").write_text(config.replace("alerts.yml", str(SHIPPED / "alerts.yml")))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--log.level=warn"]
        host.start("prometheus", *flags, f"--web.listen-address={address}")

        def ask(route, **parameters):
            return json.loads(fetch(f"http://{address}/api/v1/{route}?{urlencode(parameters)}"))["data"]

        def loaded_rules():
            try:
                return [rule for group in ask("rules")["groups"] for rule in group["rules"]]
            except OSError:
                return None

        def has_data(query):
            return any(series["value"][1] != "NaN" for series in ask("query", query=query)["result"])

        # A healthy agent fires no alert, so ask for what each rule compares with its threshold.
        measured = [re.sub(r" (==|>) [\d.]+$", "", rule["query"]) for rule in wait_for("the rules", loaded_rules)]
        self.assertGreater(min(len(measured), len(dashboard_queries())), 5)
        for query in measured + dashboard_queries():
            wait_for(query, lambda query=query: has_data(query))
        slots = [series["metric"]["slot"] for series in ask("query", query="penstock_slot_managed_bytes")["result"]]
        self.assertIn('odd "name" \\ é', slots)
        self.assertEqual([target["health"] for target in ask("targets")["activeTargets"]], ["up"])

        # Flink's names break Prometheus's conventions; ours must not.
        own = b"".join(line for line in fetch(host.metrics_url).splitlines(True) if b"flink_taskmanager" not in line)
        subprocess.run(["promtool", "check", "metrics"], input=own, check=True)
