"""The driver's page: what a driver can see and do from a phone, with no account."""
