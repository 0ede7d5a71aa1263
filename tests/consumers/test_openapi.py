"""Schemathesis finds no server error, and no answer that differs from openapi.yaml."""

import os
import sys
from pathlib import Path

from support import run, wait_for


def test_schemathesis_finds_nothing(demo, tmp_path):
    wait_for("the programs", lambda: all(tag["time"] for tag in demo.api("tags/oven?match=program*")))
    schemathesis = Path(sys.executable).with_name("schemathesis")
    config = Path(__file__).with_name("schemathesis.toml")
    environment = os.environ | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    print(run(schemathesis, "--config-file", config, "run", f"{demo.url}/openapi.yaml", cwd=tmp_path, env=environment))
