"""The requests that are open at a site, what is assumed of them, and the record of those that have ended."""
