"""Finds a participant's thresholds, and decides whether stored ones may be used."""
