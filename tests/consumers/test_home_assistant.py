"""The real Home Assistant takes the demo's discovery without complaint, shows its tags and writes to them."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
from support import INSTALLS, background, free_port, run, wait_for

HERE = Path(__file__).with_name("home_assistant")
LOOPS = ["bath_loop", "dryer_loop", "oven_loop", "extruder_m2_loop1", *(f"extruder_m1_loop{n}" for n in range(1, 5))]


class HomeAssistant:
    """Stands in for the `Instance` of home_assistant/instance.py."""

    def __init__(self, process):
        self.process = process

    def ask(self, method, *arguments):
        print(json.dumps([method, *arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def shows(self, entity_id, **expected):
        """Waits until the entity has these attributes, and gives all of them."""

        def matching():
            found = self.ask("entities").get(entity_id)
            return found and expected.items() <= found.items() and found

        return wait_for(f"{entity_id} with {expected}", matching)

    def act(self, action, entity_id, **data):
        self.ask("call", f"{entity_id.split('.')[0]}.{action}", {"entity_id": entity_id, **data})


@pytest.fixture
def boot(demo, tmp_path):
    """Starts Home Assistant, each time on the same folder. It must have reported no problem when it stops."""
    run(HERE / "install", INSTALLS / "home-assistant")
    (tmp_path / "configuration.yaml").touch()
    command = [INSTALLS / "home-assistant/python", HERE / "instance.py", tmp_path, str(demo.broker_port)]

    @contextlib.contextmanager
    def running():
        with background(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            home = HomeAssistant(process)
            yield home
            assert home.ask("complaints") == []
            process.stdin.close()
            assert process.wait() == 0

    return running


def wait_for_write(demo, device, tag, value):
    def records():
        return [record for record in demo.api(f"writes?device={device}&tag={tag}") if record["finished"]]

    record = wait_for(f"a write to {tag}", records)[0]
    assert (record["source"], record["value"]) == ("mqtt", value)
    assert record["state"] in ("confirmed", "acknowledged"), record


def unique_id(tag):
    return f"tagwire-demo:{tag['device']}-{tag['tag'].replace('.', '_')}"


def disagreements(demo, home):
    """The tags that Home Assistant lacks, or shows differently from the gateway. Changing values need only exist."""
    shown = {e["unique_id"]: e["state"] for name, e in home.ask("entities").items() if not name.startswith("climate.")}
    for tag in demo.api("tags"):
        state, value = shown.get(unique_id(tag)), tag["value"]
        if tag["kind"] == "command":
            agrees = (state is not None) == tag["writable"]
        elif value is None:
            agrees = state == "unknown" or (state is None and tag["quality"] in ("unread", "absent"))
        elif state in (None, "unknown", "unavailable"):
            agrees = False
        elif tag["type"] == "number":
            agrees = tag["kind"] == "live" or tag.get("volatile") or float(state) == value
        elif tag["type"] == "boolean":
            agrees = tag["kind"] == "live" or state == ("on" if value else "off")
        else:
            agrees = tag.get("volatile") or state == value
        if not agrees:
            yield f"{tag['device']}/{tag['tag']} is {value} ({tag['quality']}), and shows as {state}"


def test_the_demo(demo, boot):
    wait_for("the settings", lambda: all(tag["quality"] != "unread" for tag in demo.api("tags")))
    with boot() as home:
        for loop in LOOPS:
            home.shows(f"climate.demo_{loop}", state="heat")
        sensor = home.shows("sensor.demo_trafo_ch1_temperature", device_class="temperature", unit_of_measurement="°C")
        assert sensor["device"] == ["Transformers", "Tecsystem", "MM453"]
        assert sensor["friendly_name"] == "Transformers T1 winding U temperature"
        assert demo.api("tags/trafo/ch8.temperature")["quality"] == "sensor_open"
        home.shows("sensor.demo_trafo_ch8_temperature", state="unknown")

        home.act("set_temperature", "climate.demo_oven_loop", temperature=172)
        wait_for_write(demo, "oven", "setpoint", 172)
        assert home.shows("climate.demo_oven_loop", temperature=172)["current_temperature"] > 20
        home.act("set_hvac_mode", "climate.demo_extruder_m1_loop4", hvac_mode="off")
        wait_for_write(demo, "extruder", "m1.loop4.enabled", False)
        home.shows("climate.demo_extruder_m1_loop4", state="off")

        tags = [tag for tag in demo.api("tags") if tag["kind"] != "command" or tag["writable"]]
        wanted = {unique_id(tag) for tag in tags if tag["quality"] != "absent"}
        wait_for("every entity", lambda: wanted <= {e["unique_id"] for e in home.ask("entities").values()})
        enabled = {e["unique_id"] for e in home.ask("entities").values() if e["state"] is not None}
        assert enabled == {unique_id(tag) for tag in tags if tag.get("primary")}
        home.ask("enable_all")

    with boot() as home:
        with contextlib.suppress(TimeoutError):
            wait_for("every state", lambda: not list(disagreements(demo, home)))
        assert list(disagreements(demo, home)) == []
        for action, entity_id, data, write in [
            ("set_value", "number.demo_pump_setting_uv_delay", {"value": 2.3}, ("pump", "setting.uv_delay", 2.3)),
            (
                "select_option",
                "select.demo_dryer_alarm1_type",
                {"option": "percent"},
                ("dryer", "alarm1.type", "percent"),
            ),
            ("turn_off", "switch.demo_cooling_valve_open", {}, ("cooling", "valve_open", False)),
            ("press", "button.demo_trafo_command_reset_log", {}, ("trafo", "command.reset_log", True)),
        ]:
            home.act(action, entity_id, **data)
            wait_for_write(demo, *write)
        home.shows("number.demo_pump_setting_uv_delay", state="2.3")
        home.shows("switch.demo_cooling_valve_open", state="off")


PROFILE = """
[profile]
[[tag]]
name = "level"
address = 0
primary = true
[[tag]]
name = "spare"
address = 1
[[tag]]
name = "filter"
address = 50
choices = ["none", "light"]
access = "rw"
primary = true
"""


def test_a_second_gateway_comes_and_goes(demo, boot, tmp_path):
    """With a choice called `none`, which Home Assistant treats as no value, and removals while it is up and down."""
    port, config = free_port(), tmp_path / "tagwire.toml"
    (tmp_path / "tank.toml").write_text(PROFILE)

    def configure(*excluded):
        config.write_text(f"""
            gateway = {{ id = "second", data_dir = "data" }}
            http.listen = "127.0.0.1:0"
            mqtt = {{ url = "mqtt://127.0.0.1:{demo.broker_port}", home_assistant = true, writes = true }}
            bus.net.tcp = "127.0.0.1:{port}"
            [device.oven]
            bus = "net"
            profile = "tank.toml"
            address = 1
            writable = ["*"]
            exclude = {json.dumps(excluded)}
        """)

    def ours(home):
        return sorted(name for name in home.ask("entities") if ".second_" in name)

    configure()
    with (
        background(os.environ["TAGWIRE"], "simulate", "modbus", "--tcp", str(port)),
        background(os.environ["TAGWIRE"], "run", "--config", config) as gateway,
    ):
        with boot() as home:
            select = "select.second_oven_filter"
            for option in ("light", "(none)"):
                wait_for("the select", lambda: home.ask("entities").get(select, {}).get("state") in ("light", "(none)"))
                home.act("select_option", select, option=option)
                home.shows(select, state=option)
            home.shows("sensor.second_oven_spare", state=None)
            configure("spare")
            gateway.send_signal(signal.SIGHUP)
            wait_for("the disabled entity to go", lambda: ours(home) == [select, "sensor.second_oven_level"])

        configure("spare", "filter")
        gateway.send_signal(signal.SIGHUP)
        with boot() as home:
            wait_for("the select to go", lambda: ours(home) == ["sensor.second_oven_level"])
            gateway.terminate()
            home.shows("sensor.second_oven_level", state="unavailable")
            home.shows("climate.demo_oven_loop", state="heat")
