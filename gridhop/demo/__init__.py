"""The demo: five sites, a simulated fleet, and disturbances that the dashboard can trigger."""
