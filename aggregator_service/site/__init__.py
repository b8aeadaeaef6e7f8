"""One site's state machine, without I/O: devices, requests, planning and neighbours."""
