"""Recovers the studies' effects from a simulated cohort. docs/reproduction.md explains it."""
