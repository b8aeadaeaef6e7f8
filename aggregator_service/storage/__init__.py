"""What outlives a site's process, and the dates that it is stored with."""
