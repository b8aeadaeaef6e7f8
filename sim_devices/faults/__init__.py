"""The real site and agent code in virtual time, on a network and machines that fail as a seed dictates."""
