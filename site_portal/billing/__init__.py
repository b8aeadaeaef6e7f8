"""Billing drivers: who holds which card, the monthly statements, and the export and erasure of a driver's data."""
