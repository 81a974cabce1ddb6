"""Whole studies: combines participants, and writes and reads BIDS."""
