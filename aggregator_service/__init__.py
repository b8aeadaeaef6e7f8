"""One site's controller."""
