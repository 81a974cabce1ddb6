"""The participant's screen, keys and masking noise. PsychoPy is imported only in the screen's process."""

from .psychopy_display import PsychoPyDisplay, require_psychopy

__all__ = ["PsychoPyDisplay", "require_psychopy"]
