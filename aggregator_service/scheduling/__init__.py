"""Pure scheduling: a snapshot of one site goes in, a plan comes out."""
