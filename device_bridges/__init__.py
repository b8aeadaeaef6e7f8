"""The bridge, which presents OCPP chargers and MQTT relays as Gridhop devices.

The bridge talks to a site only through the device protocol.
"""
