"""Runs Home Assistant with nothing but its MQTT integration, under the Python that it needs.

Usage: instance.py CONFIG_DIR BROKER_PORT. Each line of input is a JSON list, a method of `Instance` and its
arguments, and is answered by a line of JSON. It stops at the end of input.
"""

import asyncio
import json
import logging
import sys
from logging.handlers import BufferingHandler
from typing import Any

from homeassistant import bootstrap, loader
from homeassistant.config_entries import ConfigEntries
from homeassistant.core import HomeAssistant
from homeassistant.helpers import device_registry, entity_registry, issue_registry
from homeassistant.setup import async_setup_component


class Instance:
    def __init__(self, config_dir: str) -> None:
        self.hass = HomeAssistant(config_dir)
        self.log = BufferingHandler(capacity=sys.maxsize)
        self.log.setLevel(logging.WARNING)
        logging.root.addHandler(self.log)

    async def start(self, port: int) -> None:
        hass = self.hass
        loader.async_setup(hass)
        hass.config.skip_pip = True
        hass.config_entries = ConfigEntries(hass, {})
        # MQTT depends on these for its web pages alone.
        hass.config.components.update({"http", "file_upload"})
        await loader.async_get_custom_components(hass)
        await bootstrap.async_load_base_functionality(hass)
        for domain in ("homeassistant", "mqtt"):
            if not await async_setup_component(hass, domain, {}):
                raise RuntimeError(f"{domain} did not start: {await self.complaints()}")
        await hass.async_start()
        if not hass.config_entries.async_entries("mqtt"):
            await self.add_integration(port)

    async def add_integration(self, port: int) -> None:
        """Fills in the form that a user would."""
        flows = self.hass.config_entries.flow
        form = await flows.async_init("mqtt", context={"source": "user"})
        answers = {
            "broker": "127.0.0.1",
            "port": port,
            "other_settings": {"set_client_cert": False, "set_ca_cert": "off"},
        }
        result = await flows.async_configure(form["flow_id"], answers)
        if result["type"] != "create_entry":
            raise RuntimeError(f"the MQTT integration was not added: {result}")

    async def entities(self) -> dict[str, Any]:
        """Every registered entity; `state` is null while it is disabled."""
        devices = device_registry.async_get(self.hass)
        found = {}
        for entity_id, entry in entity_registry.async_get(self.hass).entities.items():
            state = self.hass.states.get(entity_id)
            device = devices.async_get(entry.device_id) if entry.device_id else None
            found[entity_id] = {
                **(state.attributes if state else {}),
                "state": state.state if state else None,
                "unique_id": entry.unique_id,
                "device": device and [device.name, device.manufacturer, device.model],
            }
        return found

    async def enable_all(self) -> None:
        registry = entity_registry.async_get(self.hass)
        for entity_id in list(registry.entities):
            registry.async_update_entity(entity_id, disabled_by=None)

    async def call(self, action: str, data: dict[str, Any]) -> None:
        domain, name = action.split(".")
        await self.hass.services.async_call(domain, name, data, blocking=True)

    async def complaints(self) -> list[str]:
        """Warnings, errors and repair notices since the start."""
        notices = issue_registry.async_get(self.hass).issues.values()
        repairs = [f"repair: {notice.issue_id}" for notice in notices if notice.domain != "homeassistant"]
        return [self.log.format(record) for record in self.log.buffer] + repairs


async def serve(config_dir: str, port: int) -> None:
    instance = Instance(config_dir)
    try:
        await instance.start(port)
        while line := await asyncio.to_thread(sys.stdin.readline):
            method, *arguments = json.loads(line)
            print(json.dumps(await getattr(instance, method)(*arguments), default=str), flush=True)
    finally:
        await instance.hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
