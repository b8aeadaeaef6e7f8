"""What a site learns from its own past: its cars and drivers, its other load, and what a lower peak would cost."""
