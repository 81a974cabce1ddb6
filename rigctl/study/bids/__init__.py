"""A BIDS folder as the jobs that analyse it."""

from .dataset import OURS, find_recordings, is_bids, open_bids, open_recording
from .request import BidsRequest, entities

__all__ = ["OURS", "BidsRequest", "entities", "find_recordings", "is_bids", "open_bids", "open_recording"]
