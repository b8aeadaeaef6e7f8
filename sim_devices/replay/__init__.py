"""Running a scenario under a policy: offline, or live through a broker."""
