"""Metrics, probes, and the files in conf/ that go with them."""

import json
import re
import shutil
import subprocess

import pytest
import requests
import yaml
from prometheus_client.parser import text_string_to_metric_families

from protocol.limits import MIB
from tests.support.cluster import CHECKOUT, wait_until
from tests.support.etcd import Etcd, EtcdCluster
from tests.support.gateway import Gateway
from tests.support.needs import need_programs

CONF = CHECKOUT / "conf"
RULES = yaml.safe_load((CONF / "prometheus-alerts.yml").read_text())["groups"][0]["rules"]
GRAFANA = json.loads((CONF / "grafana-dashboard.json").read_text())
PANEL_QUERIES = [target["expr"] for panel in GRAFANA["panels"] for target in panel["targets"]]


class Scrape:
    """`scrape("node_state", state="down")` sums the samples that match."""

    def __init__(self, gateway, token=None):
        answer = gateway.request("GET", "/metrics", token)
        assert answer.status_code == 200, answer.text
        self.text = answer.text
        self.samples = [one for family in text_string_to_metric_families(self.text) for one in family.samples]

    def __call__(self, name, **labels):
        return sum(
            sample.value
            for sample in self.samples
            if sample.name == f"yamafs_{name}" and labels.items() <= sample.labels.items()
        )


def full_scrape(gateway):
    """A node's counters come with its first heartbeat."""
    wait_until(lambda: len(gateway.cluster.fs.metrics().nodes) == 3, "every node's counters")
    return Scrape(gateway)


def probe(gateway, path):
    answer = gateway.request("GET", path, token="")
    return answer.status_code, answer.text


def promtool(*words, input=None):
    need_programs("promtool")
    result = subprocess.run(["promtool", *words], input=input, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_metrics_follow_what_is_stored_read_and_refused(gateway):
    fs, before = gateway.cluster.fs, full_scrape(gateway)
    fs.write_bytes("/a", bytes(3 * MIB))
    fs.read_bytes("/a")
    assert not fs.exists("/b")

    def grown(name, **labels):
        return Scrape(gateway)(name, **labels) - before(name, **labels)

    wait_until(lambda: grown("node_written_bytes_total") == 6 * MIB, "the bytes written")
    wait_until(lambda: grown("node_read_bytes_total") == 3 * MIB, "the bytes read")
    assert grown("daemon_requests_total", operation="Commit", outcome="ok") == 1
    assert grown("daemon_requests_total", operation="Stat", outcome="rejected") == 1
    assert grown("daemon_request_duration_seconds_bucket", operation="Commit", le="+Inf") == 1
    assert grown("node_request_duration_seconds_sum", operation="WriteSlots") > 0
    now = Scrape(gateway)
    assert (now("up"), now("state", state="stable"), now("nodes", state="live")) == (1, 1, 3)
    assert (now("files"), now("stored_bytes")) == (1, 3 * MIB)
    assert now("capacity_bytes") == now("node_capacity_bytes") == now("free_bytes") + 6 * MIB == 12 << 30


def test_metrics_need_a_token_for_the_whole_system(gateway):
    fs = gateway.cluster.fs
    tokens = ["", "made-up", fs.create_token("narrow", "admin", trees="/a"), fs.create_token("all", "reader")]
    assert [gateway.request("GET", "/metrics", one).status_code for one in tokens] == [401, 401, 403, 200]
    fs.revoke_token("narrow")
    fs.revoke_token("all")


def test_metrics_and_probes_tell_of_trouble(make_cluster):
    cluster = make_cluster(DAEMON_WAIT=0).boot(nodes=2, format=False)
    gateway, fs = Gateway(cluster), cluster.fs
    assert probe(gateway, "/readyz") == (503, "the system is unformatted\n")
    assert Scrape(gateway)("state", state="unformatted") == 1
    fs.format()
    assert probe(gateway, "/readyz") == probe(gateway, "/healthz") == (200, "ok\n")

    fs.write_bytes("/twice", b"2")
    fs.write_bytes("/once", b"1", copies=1)
    victim = cluster.corrupt_copy("/once").node
    fs.scrub()
    wait_until(lambda: Scrape(gateway)("node_checksum_failures_total", node=victim) >= 1, "the damage")
    wait_until(lambda: Scrape(gateway)("node_bad_copies", node=victim) == 1, "the bad copy")
    cluster.kill(victim)
    cluster.wait_for_node(victim, "down")
    wait_until(lambda: Scrape(gateway)("under_replicated_blocks") == 2, "both blocks to be short")
    now = Scrape(gateway)
    assert now("missing_blocks") == now("node_state", node=victim, state="down") == 1
    assert now("node_disk_free_bytes", node=victim) == 0

    cluster.freeze("daemon")
    assert probe(gateway, "/readyz") == (503, "the daemon does not answer\n")
    cluster.kill("daemon")
    assert probe(gateway, "/readyz") == (503, "the daemon does not answer\n")
    assert probe(gateway, "/healthz") == (200, "ok\n")
    assert [(sample.name, sample.value) for sample in Scrape(gateway).samples] == [("yamafs_up", 0)]


def test_metrics_and_probes_follow_a_failover(tmp_path):
    need_programs("etcd")
    with Etcd(tmp_path / "etcd", members=1) as etcd, EtcdCluster(tmp_path, etcd.wait_for_quorum()) as pair:
        gateway = Gateway(pair.boot(nodes=2))
        now = Scrape(gateway)
        assert now("uses_etcd") == now("daemons", role="active") == now("daemons", role="standby") == 1
        shown = gateway.request("POST", "/api/health", json={}).json()["daemons"]
        assert {daemon["address"] for daemon in shown} == set(pair.addresses.values())
        pair.stop(pair.active())
        wait_until(lambda: probe(gateway, "/readyz")[0] == 200, "the standby to be ready")
        wait_until(lambda: Scrape(gateway)("daemons") == 1, "the active daemon to be alone")


@pytest.mark.parametrize("file", ["prometheus-alerts.yml", "grafana-dashboard.json"])
def test_every_metric_that_rules_and_panels_name_exists(gateway, file):
    named = set(re.findall(r"yamafs_\w+", (CONF / file).read_text()))
    assert len(named) > 10
    assert named - {sample.name for sample in full_scrape(gateway).samples} == set()


def test_every_label_that_rules_and_panels_select_exists(gateway):
    samples = full_scrape(gateway).samples
    queries = " ".join([*PANEL_QUERIES, *(rule["expr"] for rule in RULES)])
    selected = {
        (name, label, value)
        for name, selector in re.findall(r"(yamafs_\w+)\{(.*?)\}", queries)
        for label, values in re.findall(r'(\w+)[!=~]+"([^$"]+)"', selector)
        for value in values.split("|")
    }
    assert len(selected) > 5
    assert selected - {(sample.name, *pair) for sample in samples for pair in sample.labels.items()} == set()


def test_every_metric_and_alert_is_documented(gateway):
    page = (CHECKOUT / "docs" / "monitoring.md").read_text()
    metrics = re.findall(r"^# TYPE yamafs_(\w+)", full_scrape(gateway).text, re.MULTILINE)
    assert [name for name in (*metrics, *(rule["alert"] for rule in RULES)) if f"`{name}`" not in page] == []


def test_promtool_finds_no_fault_in_the_metrics(gateway):
    promtool("check", "metrics", input=full_scrape(gateway).text)


HEALTHY = {
    'up{job="yamafs"}': "1x70",
    "yamafs_up": "1x70",
    'yamafs_state{state="stable"}': "1x70",
    'yamafs_state{state="unstable"}': "0x70",
    "yamafs_warnings": "0x70",
    "yamafs_uses_etcd": "0x70",
    'yamafs_daemons{role="standby"}': "0x70",
    "yamafs_missing_blocks": "0x70",
    "yamafs_under_replicated_blocks": "900-10x70",
    "yamafs_repaired_copies_total": "0+10x70",
    "yamafs_capacity_bytes": "100x70",
    "yamafs_free_bytes": "1x70",
    "yamafs_trash_bytes": "50x70",
    'yamafs_node_state{node="a",state="down"}': "0 1 1 0x67",
    'yamafs_node_state{node="a",state="waiting"}': "0x70",
    'yamafs_node_checksum_failures_total{node="a"}': "3x70",
    'yamafs_node_free_bytes{node="a"}': "5000x70",
    'yamafs_node_disk_free_bytes{node="a"}': "6000x70",
    'yamafs_node_scrubbing{node="a"}': "0x70",
    'yamafs_node_scrubbed_timestamp_seconds{node="a"}': "1x70",
    'yamafs_daemon_requests_total{operation="Stat",outcome="rejected"}': "0+5x70",
    'yamafs_daemon_requests_total{operation="Stat",outcome="failed"}': "0x70",
    'yamafs_daemon_request_duration_seconds_bucket{operation="Commit",le="0.25"}': "0+9x70",
    'yamafs_daemon_request_duration_seconds_bucket{operation="Commit",le="2.5"}': "0+9x70",
    'yamafs_daemon_request_duration_seconds_bucket{operation="Commit",le="+Inf"}': "0+9x70",
}
TROUBLES = [
    ([], "yamafs_up", "1x70"),
    (["GatewayDown"], 'up{job="yamafs"}', "0x70"),
    (["DaemonDown"], "yamafs_up", "0x70"),
    (["NotStable"], 'yamafs_state{state="unstable"}', "1x70"),
    (["NeedsAttention"], "yamafs_warnings", "1x70"),
    (["NoStandby"], "yamafs_uses_etcd", "1x70"),
    (["BlocksMissing"], "yamafs_missing_blocks", "1x70"),
    (["RepairStalled"], "yamafs_repaired_copies_total", "7x70"),
    (["SpaceLow"], "yamafs_trash_bytes", "9x70"),
    (["SpaceLow", "SpaceExhausted"], "yamafs_trash_bytes", "0x70"),
    (["NodeDown"], 'yamafs_node_state{node="a",state="down"}', "1x70"),
    (["NodeWaiting"], 'yamafs_node_state{node="a",state="waiting"}', "1x70"),
    (["ChecksumFailures"], 'yamafs_node_checksum_failures_total{node="a"}', "3x40 4x29"),
    (["NodeDiskLow"], 'yamafs_node_disk_free_bytes{node="a"}', "4000x70"),
    (["RequestsFailing"], 'yamafs_daemon_requests_total{operation="Stat",outcome="failed"}', "0+1x70"),
    (["CommitsSlow"], 'yamafs_daemon_request_duration_seconds_bucket{operation="Commit",le="0.25"}', "0x70"),
]


def test_each_alert_fires_on_its_own_trouble_and_on_no_other(tmp_path):
    def case(alerts, series, at="65m", interval="1m"):
        firing = [{"labels": f'{{alertname="Yamafs{name}"}}', "value": 1} for name in alerts]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": interval,
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [{"expr": query, "eval_time": at, "exp_samples": firing}],
        }

    def check(cases, step, rules):
        (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "all", "rules": rules}]}))
        plan = {"rule_files": ["rules.yml"], "evaluation_interval": step, "tests": cases}
        (tmp_path / "plan.yml").write_text(yaml.safe_dump(plan))
        promtool("test", "rules", tmp_path / "plan.yml")

    check([case(alerts, {**HEALTHY, name: values}) for alerts, name, values in TROUBLES], "5m", RULES)
    scrubs = [rule for rule in RULES if "Scrub" in rule["alert"]]
    check([case([], HEALTHY, "27d", "1d"), case(["ScrubOverdue"], HEALTHY, "30d", "1d")], "1d", scrubs)
    tried = {f"Yamafs{name}" for alerts, _, _ in TROUBLES for name in alerts}
    assert [rule for rule in RULES if rule["alert"] not in tried] == scrubs


def test_prometheus_scrapes_with_the_shipped_settings_and_answers_every_panel(gateway, tmp_path):
    need_programs("prometheus")
    cluster, instance = gateway.cluster, f"127.0.0.1:{gateway.port}"
    settings = (CONF / "prometheus.yml").read_text().replace("127.0.0.1:9870", instance)
    (tmp_path / "prometheus.yml").write_text(settings.replace("15s", "1s"))
    (tmp_path / "yamafs.token").write_text(cluster.fs.create_token("prometheus", "reader") + "\n")
    shutil.copy(CONF / "prometheus-alerts.yml", tmp_path)
    promtool("check", "config", tmp_path / "prometheus.yml")
    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
    cluster.spawn("prometheus", ["prometheus", *flags, "--web.listen-address=127.0.0.1:0"])
    try:
        listening = re.compile(r'msg="Listening on" address=(\S+)')
        address = wait_until(lambda: listening.search(cluster.output("prometheus")), "Prometheus")[1]
        session = requests.Session()
        session.trust_env = False

        def ask(path, **parameters):
            answer = session.get(f"http://{address}/api/v1/{path}", params=parameters)
            answer.raise_for_status()
            return answer.json()["data"]

        def unanswered():
            cluster.fs.write_bytes("/traffic", b"x", overwrite=True)
            variables = {"$instance": instance, "$node": ".*", "$__rate_interval": "1m"}
            queries = [re.sub(r"\$\w+", lambda match: variables[match[0]], one) for one in PANEL_QUERIES]
            return [query for query in queries if not ask("query", query=query)["result"]]

        wait_until(lambda: ask("query", query='yamafs_nodes{state="live"} == 3')["result"], "a scrape")
        wait_until(lambda: all("scrubbing" in query for query in unanswered()), "data for every panel")
        assert [rule["health"] for rule in ask("rules")["groups"][0]["rules"]] == ["ok"] * len(RULES)
    finally:
        cluster.kill("prometheus")
        cluster.fs.revoke_token("prometheus")
