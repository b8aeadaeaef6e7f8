"""What was measured at a site, and what it costs. Nothing here reads an estimate or a plan."""
