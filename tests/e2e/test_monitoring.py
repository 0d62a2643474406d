"""The metrics of every role, and the alerts and dashboard that rely on them."""
import fnmatch
import json
import re
import subprocess

import pytest
import yaml

from harness.client import Connection
from harness.node import ROOT
from harness.waiting import PATIENCE

PROMETHEUS = ROOT / "deploy/prometheus"


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True,
                          timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr


def alert_rules():
    return yaml.safe_load((PROMETHEUS / "alerts.yaml").read_text())["groups"][0]["rules"]


def dashboard_queries():
    panels = json.loads((ROOT / "deploy/grafana/tlsfarm.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel.get("targets", [])]


@pytest.fixture(scope="module")
def scrapes(shared_lab):
    """Each role's /metrics, after some traffic."""
    lab = shared_lab
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"},
                                admin=lab.identity.site(), start=False)
    repository.dial_admin = lambda: Connection(int(repository.admin_address.split(":")[1]),
                                               lab.context)
    repository.start()
    proxy = lab.proxy(lab.origin(), site={"prefetch": True, "ocsp_fetch": True}, farm=lab.farm(),
                      proxy={"cache": {"path": "objects", "size": "64MiB"}})
    balancer = lab.balancer([proxy], balancer={"check_timeout": "20s", "http3": True})
    assert balancer.get("/").status == 200
    return {node.role: node.admin("GET", "/metrics").text for node in (repository, proxy, balancer)}


def series_of(text):
    return [line.rsplit(" ", 1)[0] for line in text.splitlines() if not line.startswith("#")]


def test_every_role_s_metrics_pass_promtool(scrapes):
    for role, text in scrapes.items():
        promtool("check", "metrics", text=text)
        series = series_of(text)
        assert len(series) == len(set(series)), role
        assert all(one.startswith("tlsfarm_") for one in series), role
        assert f'tlsfarm_build_info{{role="{role}"' in text


def test_alerts_dashboard_page_and_manual_name_only_series_that_exist(scrapes):
    series = series_of("".join(scrapes.values()))
    texts = [rule["expr"] for rule in alert_rules()] + dashboard_queries()
    texts += [path.read_text() for path in ROOT.glob("admin/page/*.js")]
    texts += [(ROOT / path).read_text()
              for path in ("docs/guides/monitoring.md", "docs/reference/metrics.md",
                           "docs/internals/balancer.md")]
    for name, selector in re.findall(r"\b(tlsfarm_\w+\*?)(\{[^}$]*)?", "\n".join(
            re.sub(r'(job|instance)=~"\$\w+",?', "", text) for text in texts)):
        family = [one for one in series
                  if fnmatch.fnmatch(one.split("{")[0].removesuffix("_bucket"), name)
                  or one.startswith(name + "{")]
        assert family, f"no metric {name}"
        for label, values in re.findall(r'(\w+)(?:=~|!=|=)"([^"]+)"', selector):
            for value in values.split("|"):
                assert any(f'{label}="{value}"' in one for one in family), (name, label, value)


def test_every_alert_fires_when_it_should_and_only_then():
    promtool("check", "config", PROMETHEUS / "prometheus.yaml")
    promtool("test", "rules", PROMETHEUS / "alerts_test.yaml")
    tests = yaml.safe_load((PROMETHEUS / "alerts_test.yaml").read_text())["tests"]
    tested = {case["alertname"] for test in tests for case in test["alert_rule_test"]}
    assert tested == {rule["alert"] for rule in alert_rules()}


def test_dashboard_queries_are_valid_promql(tmp_path):
    rules = [{"record": f"query_{number}", "expr": query.replace("$__rate_interval", "1m")}
             for number, query in enumerate(dashboard_queries())]
    assert rules
    (tmp_path / "rules.yaml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yaml")
