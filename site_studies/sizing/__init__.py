"""Finds the smallest supply that would serve a site's charging."""
