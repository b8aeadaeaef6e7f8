"""Shelly and Tasmota relays over MQTT, with the relay's own timer as the lease."""
