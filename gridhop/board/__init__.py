"""The host's tools for an ESP32."""
