"""The dashboards fit Grafana's schema, and each of their queries returns data. Grafana itself is not run."""

import json
import re
import time

import pytest
import yaml
from support import ROOT, background, free_port, http, npm_install, run, wait_for

FOLDER = ROOT / "deploy/grafana"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("dashboards/*.json"))}
INFINITY = "yesoreyeram-infinity-datasource"


def targets(source):
    return [
        pytest.param(target, id=f"{name}: {panel['title']} {target['refId']}")
        for name, dashboard in DASHBOARDS.items()
        for panel in dashboard["panels"]
        for target in panel["targets"]
        if panel["datasource"]["type"] == source
    ]


def interpolate(text):
    """Fills in the variables as Grafana would, for the last ten minutes of the demo."""
    now = int(time.time() * 1000)
    values = {
        "gateway": "demo",
        "device": ".+",
        "unit": "°C",
        "tags": "pv,setpoint",
        "__rate_interval": "1m",
        "__timeFrom": str(now - 600_000),
        "__timeTo": str(now),
    }
    return re.sub(r"\$(?:\{(\w+)\}|(\w+))", lambda found: values[found[1] or found[2]], text)


@pytest.fixture(scope="module")
def eventful(demo):
    """The demo, with a write and the alarm that the open sensor of its transformer raises."""
    wait_for("a write", lambda: http.put(f"{demo.url}/api/v1/tags/oven/setpoint", "181").ok)
    wait_for("an alarm", lambda: demo.api("alarms"))
    return demo


@pytest.fixture(scope="module")
def prometheus(eventful, tmp_path_factory):
    """Asks a real Prometheus that scrapes the demo as the shipped example does, only more often."""
    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    config["rule_files"] = [str(ROOT / "deploy/prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0] |= {
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{eventful.port}"]}],
    }
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))

    def query(expression):
        reply = http.get(f"http://{address}/api/v1/query", params={"query": interpolate(expression)})
        assert reply.ok, reply.text
        return [series["metric"] for series in reply.json()["data"]["result"]]

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    with background("prometheus", *options, cwd=folder):
        wait_for("Prometheus", lambda: http.get(f"http://{address}/-/ready").ok)
        wait_for("three scrapes", lambda: query("count_over_time(tagwire_info[1m]) >= 3"))
        yield query


@pytest.mark.parametrize("target", targets("prometheus"))
def test_prometheus_answers(prometheus, target):
    series = prometheus(target["expr"])
    assert series
    for label in re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", "")):
        assert any(label in labels for labels in series), f"the legend names {label}"


def test_every_variable_has_values(prometheus):
    variables = [
        v for dashboard in DASHBOARDS.values() for v in dashboard["templating"]["list"] if v["type"] == "query"
    ]
    assert variables
    for variable in variables:
        expression = re.fullmatch(r"label_values\((.*), \w+\)|query_result\((.*)\)", variable["query"])
        assert any(variable["name"] in labels for labels in prometheus(expression[1] or expression[2])), variable


@pytest.mark.parametrize("target", targets(INFINITY))
def test_the_gateway_answers_infinity(eventful, target):
    params = {param["key"]: interpolate(param["value"]) for param in target["url_options"]["params"]}
    rows = http.get(eventful.url + target["url"], params=params).json()
    assert isinstance(rows, list), rows
    for column in target["columns"]:
        values = [row[column["selector"]] for row in rows if row[column["selector"]] is not None]
        assert values, column
        assert column["type"] != "number" or all(type(value) in (int, float) for value in values)
    if target["format"] == "timeseries":
        # Infinity splits the rows into series only if they are in order.
        assert [row["time"] for row in rows] == sorted(row["time"] for row in rows)


def test_every_source_is_provisioned():
    provisioned = yaml.safe_load((FOLDER / "provisioning/datasources/tagwire.yml").read_text())["datasources"]
    used = {panel["datasource"]["type"] for dashboard in DASHBOARDS.values() for panel in dashboard["panels"]}
    assert used == {source["type"] for source in provisioned} == {"prometheus", INFINITY}


def test_the_dashboards_fit_grafanas_schema():
    folder = npm_install("grafana", "@grafana/schema@13.2.3", "typescript@7.0.2")
    # The schema has enums where JSON has their values.
    source = """
        import type { Dashboard } from "@grafana/schema";
        type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
    """
    source += "".join(f"const {name}: Json<Dashboard> = {json.dumps(d, indent=1)};\n" for name, d in DASHBOARDS.items())
    (folder / "dashboards.ts").write_text(source)
    run(folder / "node_modules/.bin/tsc", "--noEmit", "--strict", "--skipLibCheck", "dashboards.ts", cwd=folder)
