"""Sites and devices as entities of Home Assistant, through its MQTT discovery."""
