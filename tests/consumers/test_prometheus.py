"""promtool checks the metrics, the scrape example and the alert rules."""

import re

import yaml
from support import ROOT, http, run

FOLDER = ROOT / "deploy/prometheus"


def test_promtool_accepts_the_metrics(demo):
    metrics = http.get(f"{demo.url}/metrics").text
    assert 'tagwire_tag_value{device="oven",tag="pv"' in metrics
    run("promtool", "check", "metrics", input=metrics)


def test_promtool_accepts_the_example_and_its_rules():
    assert "rules found" in run("promtool", "check", "config", FOLDER / "prometheus.yml")


def test_every_rule_passes_a_test_of_its_own():
    rules, tests = (FOLDER / "tagwire.rules.yml", FOLDER / "tagwire.rules.test.yml")
    alerts = {rule["alert"] for group in yaml.safe_load(rules.read_text())["groups"] for rule in group["rules"]}
    assert alerts == set(re.findall(r"alertname: (\w+)", tests.read_text()))
    run("promtool", "test", "rules", tests)


def test_rules_and_docs_name_the_metrics_that_there_are(demo):
    served = set(re.findall(r"# TYPE (\w+)", http.get(f"{demo.url}/metrics").text))
    assert set(re.findall(r"tagwire_\w+", (FOLDER / "tagwire.rules.yml").read_text())) <= served
    assert set(re.findall(r"`(tagwire_\w+)`", (ROOT / "docs/grafana.md").read_text())) == served
