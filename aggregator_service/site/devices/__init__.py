"""The devices that report to a site, and the standing requests that the site starts on them."""
