"""The firmware around the agent: pins, flash, Wi-Fi and MQTT on an ESP32."""
