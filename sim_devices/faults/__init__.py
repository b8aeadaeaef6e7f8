"""Fault trials: the real site and agent code in virtual time, with network and machine faults drawn from a seed."""
