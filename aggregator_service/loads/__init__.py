"""What each device really draws: one estimate of its least, expected and most power."""
