"""Chargers as the operator sees and commands them, for the HTTP API and the command line alike."""
