"""Topics, messages and units: all that a device or a bridge needs to know of a site."""
