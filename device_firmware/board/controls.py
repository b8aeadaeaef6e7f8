"""Passes the button, plug and meter inputs to the agent, and shows the agent's state on the LED and the console."""

from device_firmware.agent import Agent
from device_firmware.board import panel
from device_firmware.board.settings import Settings


class Controls:
    def __init__(self, settings: Settings, contacts: panel.Panel, agent: Agent, now_ms: int) -> None:
        self._panel, self._agent = contacts, agent
        if contacts.meter.wired:
            from device_firmware.board.meter import PulseMeter

            self._meter = PulseMeter(settings.pulses_per_kwh, settings.profile.speed, now_ms)
        self._metered_w = 0
        self._presses = self._pluggings = 0
        self._said = ""
        if contacts.plug.closed and agent.request is None:
            agent.obey({"do": "start"}, now_ms)

    def read(self, now_ms: int) -> None:
        agent, button, plug = self._agent, self._panel.button, self._panel.plug
        presses, pluggings = button.closings, plug.closings
        pressed, plugged_in = presses != self._presses, pluggings != self._pluggings
        self._presses, self._pluggings = presses, pluggings
        agent.plugged = plug.closed or not plug.wired
        if agent.trip_ms is not None:
            if agent.plugged and (pressed or plugged_in) and agent.profile.waits_for_plug:
                agent.arrive()
        elif agent.request and not agent.plugged:
            agent.start(None, now_ms)
        elif plugged_in and agent.plugged:  # perhaps another car, if the unplugging was too quick to see
            agent.start(None, now_ms)
            agent.obey({"do": "start"}, now_ms)
        elif pressed and agent.needs_energy:
            agent.start(None, now_ms)
        elif pressed and agent.plugged:
            agent.obey({"do": "start"}, now_ms)
        if self._panel.meter.wired:
            if agent.output_w != self._metered_w:
                self._metered_w = agent.output_w
                self._meter.restart(now_ms)
            agent.measure(self._meter.read(self._panel.meter.closings, now_ms), self._meter.draw_w)

    def show(self, online: bool) -> None:
        agent = self._agent
        if agent.trip_ms is not None:
            self._panel.pattern, line = panel.moving(agent.route_number), "moving to " + agent.site
        else:
            pattern = panel.DRAWING if agent.output_w else panel.WAITING if agent.needs_energy else panel.IDLE
            self._panel.pattern = pattern if online else panel.OFFLINE
            line = f"at {agent.site}: {agent.output_w} W, {'no lease' if agent.lease.ends_ms is None else agent.reason}"
        if line != self._said:
            self._said = line
            print(line)
