"""Limits that no online policy can beat: a linear bound, and the exact optimum. Needs the extra `study`."""
