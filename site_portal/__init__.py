"""The dashboard: a process apart that learns everything over MQTT. Needs the extra `dashboard`."""
