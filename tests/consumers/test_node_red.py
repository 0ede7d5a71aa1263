"""The shipped flow runs in the real Node-RED against the demo."""

import json

import pytest
from support import ROOT, background, free_port, http, npm_install, wait_for


class NodeRed:
    def __init__(self, url, log):
        self.url, self.log = url, log

    def press(self, button):
        http.post(f"{self.url}/inject/{button}").raise_for_status()

    def shows(self, node, text):
        """Waits until the debug node of this name has shown something that holds `text`."""

        def shown():
            entries = self.log.read_text().split("[debug:")[1:]
            return any(entry.startswith(f"{node}]") and text in entry.split("[info]")[0] for entry in entries)

        wait_for(f"{text!r} at {node}", shown)


@pytest.fixture(scope="module")
def node_red(demo, tmp_path_factory):
    """The flow as it is shipped, except for the broker's port, and with its debug nodes also writing to the log."""
    flow = json.loads((ROOT / "deploy/node-red/flow.json").read_text())
    for node in flow:
        node.update({"mqtt-broker": {"port": demo.broker_port}, "debug": {"console": True}}.get(node["type"], {}))
    program = npm_install("node-red", "node-red@4.1.18") / "node_modules/node-red/red.js"
    folder, port = tmp_path_factory.mktemp("node-red"), free_port()
    settings = {
        "uiHost": "127.0.0.1",
        "uiPort": port,
        "flowFile": "flows.json",
        "credentialSecret": False,
        "telemetry": {"enabled": False, "updateNotification": False},
    }
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    running = NodeRed(f"http://127.0.0.1:{port}", folder / "log")
    with running.log.open("w") as log, background("node", program, "--userDir", folder, stdout=log, stderr=log):
        wait_for("Node-RED", lambda: "Started flows" in running.log.read_text())
        http.post(f"{running.url}/flows", json=flow).raise_for_status()
        running.shows("Gateway", "online")
        yield running
    assert "[error]" not in running.log.read_text(), running.log.read_text()


def test_it_shows_a_value_or_why_there_is_none(node_red):
    node_red.shows("Oven temperature", " °C")
    node_red.shows("Core temperature", "sensor_open")


def test_it_changes_a_set_point_and_handles_the_result(demo, node_red):
    node_red.press("tagwire-set-180")
    node_red.shows("Write done", "oven setpoint = 180")
    assert demo.api("tags/oven/setpoint")["value"] == 180
    node_red.press("tagwire-set-9999")
    node_red.shows("Write not done", "oven setpoint rejected: ")


def test_it_reacts_to_an_alarm(demo, node_red):
    for valve, node in [("false", "Alarm raised"), ("true", "Alarm cleared")]:
        http.put(f"{demo.url}/api/v1/tags/cooling/valve_open", valve).raise_for_status()
        node_red.shows(node, "cooling flow.low_alarm: ")
