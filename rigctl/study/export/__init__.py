"""Writes a session as BIDS, FIF or BrainVision."""
