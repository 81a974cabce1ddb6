"""Tests and intervals over participants."""

from .participants import (
    FEWEST_PARTICIPANTS,
    bca_band,
    holm,
    paired_test,
    repeated_measures,
    resampled_decay_times,
)

__all__ = [
    "FEWEST_PARTICIPANTS",
    "bca_band",
    "holm",
    "paired_test",
    "repeated_measures",
    "resampled_decay_times",
]
