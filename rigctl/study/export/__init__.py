"""Writes a session as BIDS, FIF or BrainVision."""

from .exporting import Exported, export_session

__all__ = ["Exported", "export_session"]
