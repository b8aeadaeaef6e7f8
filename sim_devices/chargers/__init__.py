"""Simulated OCPP chargers that enforce their profiles. They share no code with the bridge."""
