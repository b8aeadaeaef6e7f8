"""Replay through a real broker: a process for each site, a connection for each device, one shared clock."""
