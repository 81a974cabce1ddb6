"""The participant's screen, keys and masking noise. PsychoPy is imported only in the screen's process."""

from .presenter import PsychoPyPresenter, require_psychopy

__all__ = ["PsychoPyPresenter", "require_psychopy"]
