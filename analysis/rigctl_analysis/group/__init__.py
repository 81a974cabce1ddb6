"""Across participants: statistics, and sources seeded at the group's mean position."""
