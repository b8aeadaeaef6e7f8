"""What a driver can see and do from a phone, with no account."""
