"""Starting a broker, embedded or Mosquitto, with its access rules."""
