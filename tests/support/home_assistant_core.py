"""Runs in Home Assistant's own environment: starts its core, and answers lines of JSON on standard input."""

import asyncio
import json
import sys

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component


async def main(folder, mqtt_port, http_port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    config = {"http": {"server_host": "127.0.0.1", "server_port": int(http_port)}}
    for name in ("homeassistant", "http"):
        assert await async_setup_component(hass, name, config)
    data = {"broker": "127.0.0.1", "port": int(mqtt_port)}
    entry = config_entries.ConfigEntry(version=1, minor_version=1, domain="mqtt", title="", data=data, source="user")
    await hass.config_entries.async_add(entry)
    await hass.async_start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        states = {state.entity_id: {"state": state.state, **state.attributes} for state in hass.states.async_all()}
        print(json.dumps(states, default=str), flush=True)
    await hass.async_stop(force=True)


asyncio.run(main(*sys.argv[1:]))
