"""Gridhop."""
