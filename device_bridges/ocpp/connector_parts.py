"""The parts of a connector, as those modules see them that describe it and that it imports."""

from typing import Protocol

from device_bridges.ocpp.connector_agent import ConnectorAgent
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.evidence import Evidence
from device_bridges.ocpp.inquiries import Inquiries
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.stall import Stall
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.switch import Switch


class ConnectorParts(Protocol):
    station: Station
    state: ConnectorState
    modes: Modes
    agent: ConnectorAgent
    evidence: Evidence
    switch: Switch
    inquiries: Inquiries
    stall: Stall
    crowding: Stall

    @property
    def device(self) -> str: ...
