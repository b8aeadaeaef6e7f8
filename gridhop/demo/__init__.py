"""The demo: five sites, a fleet, and things to do to them."""
