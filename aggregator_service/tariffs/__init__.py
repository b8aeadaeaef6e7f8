"""Prices, the feeds that bring them, and the peak that is billed."""
