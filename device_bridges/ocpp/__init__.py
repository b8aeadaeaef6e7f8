"""OCPP 1.6J and 2.0.1 chargers. Nothing here does I/O."""
