"""What a site publishes about itself: status, alarms, currents and plan."""
